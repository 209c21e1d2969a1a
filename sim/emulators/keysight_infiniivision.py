"""A Keysight InfiniiVision scope with an 8-bit converter."""

import dataclasses
import math
from typing import ClassVar

from labctl.sim.emulator import SERIAL_NUMBER
from labctl.sim.families.channel_dialect import ChannelDialect
from labctl.sim.families.oscilloscope import Record
from labctl.sim.wire.scpi_grammar import ScpiError, block, command, number, switch

POINTS = (100, 1_000_000)
FORMAT_CODES = {"BYTE": 0, "WORD": 1, "ASC": 4}
TYPE_CODES = {"NORM": 0, "PEAK": 1, "AVER": 2, "HRES": 3}
FORMAT, UNSIGNED, ORDER, TYPE = (
    ":WAVeform:FORMat",
    ":WAVeform:UNSigned",
    ":WAVeform:BYTeorder",
    ":ACQuire:TYPE",
)


class KeysightInfiniiVision(ChannelDialect):
    identity = f"KEYSIGHT TECHNOLOGIES,DSO-X 3024T,{SERIAL_NUMBER},07.50.2021102830"
    latency = 0.004
    scales, offset_sign = (1e-3, 5.0), 1
    steps_per_division, converter_noise = 32, 0.4
    rails = (-127, 127)  # one step lower would be a hole
    rearm_seconds = 0.001
    forgets_preamble = False  # a DSO-X 2000 may answer +0 to the first query after a record
    inert: ClassVar = {
        FORMAT: ("BYTE", "WORD", "ASCii"),
        UNSIGNED: ("1", "0"),
        ORDER: ("MSBFirst", "LSBFirst"),
        TYPE: ("NORMal", "AVERage", "HRESolution", "PEAK"),
        ":WAVeform:POINts:MODE": ("NORMal", "MAXimum", "RAW"),
        ":TIMebase:MODE": ("MAIN",),
        ":TIMebase:REFerence": ("CENTer",),
        ":TIMebase:POSition": ("0",),
        ":TRIGger:MODE": ("EDGE",),
    }

    def power_up(self) -> None:
        super().power_up()
        self.duration, self.points = 1e-3, 1000
        self._described: Record | None = None
        self.arm_event_at = -math.inf  # a running scope has armed many times

    def _timebase(self) -> tuple[float, int]:
        return self.duration / self.points, self.points

    def _offset_reach(self, scale: float) -> float:
        return 2.0 if scale <= 0.2 else 50.0

    @command("*CLS")
    def clear_status(self, _: str) -> None:
        super().clear_status(_)
        self.arm_event("")

    @command(":CHANnel#:BWLimit")
    def set_bandwidth_limit(self, index: int, text: str) -> None:
        """It lies far above all that is simulated."""
        switch(text)

    @command(":TIMebase:RANGe")
    def set_duration(self, text: str) -> None:
        self.duration = self._limited(number(text), 1e-7, 500)

    @command(":TIMebase:RANGe?")
    def get_duration(self, _: str) -> str:
        return f"{self.duration:+.6E}"

    @command(":WAVeform:POINts")
    def set_points(self, text: str) -> None:
        self.points = int(self._limited(number(text, POINTS), *POINTS))

    @command(":WAVeform:POINts?")
    def get_points(self, _: str) -> str:
        return f"{len(self._record().steps) if self.source in self.records else self.points:+d}"

    @command(":SINGle")
    def single(self, _: str) -> None:
        if self._arm():
            ready = self.bench.clock.now() + self.rearm_seconds + self.duration / 2
            self.arm_event_at = min(self.arm_event_at, ready)

    @command(":AER?")
    def arm_event(self, _: str) -> str:
        """An event register: set once the scope has armed, until it is read."""
        if happened := self.bench.clock.now() >= self.arm_event_at:
            running_freely = self.running_until == math.inf and self.armed_at is None
            self.arm_event_at = -math.inf if running_freely else math.inf
        return f"{happened:+d}"

    @command(":TRIGger:FORCe")
    def force(self, _: str) -> None:
        self._force()

    @command(":DIGitize")
    def digitize(self, _: str) -> None:
        self._acquire(self.bench.clock.now() + self.duration / 2)
        self.wait(self.duration)
        self.stop("")

    @command(":OPERegister:CONDition?")
    def condition(self, _: str) -> str:
        return f"{4096 + 8 * self.running:+d}"

    def _record(self) -> Record:
        if self.source not in self.records or self.running:
            raise ScpiError(109, "No Data For Operation")
        record = self.records[self.source]
        stride = math.ceil(len(record.steps) / self.points)
        return dataclasses.replace(record, steps=record.steps[::stride], interval=record.interval * stride)

    @command(":WAVeform:PREamble?")
    def preamble(self, _: str) -> str:
        record = self._record()
        before, self._described = self._described, self.records[self.source]
        if self.forgets_preamble and before is not self._described:
            return "+0"
        count, codes_per_step = len(record.steps), 1 if self.settings[FORMAT] == "BYTE" else 256
        reference = 128 * codes_per_step * int(self.settings[UNSIGNED])
        return (
            f"{FORMAT_CODES[self.settings[FORMAT]]:+d},{TYPE_CODES[self.settings[TYPE]]:+d},{count:+d},+1,"
            f"{record.interval:+.8E},{-record.interval * count / 2:+.8E},+0,"
            f"{record.step / codes_per_step:+.8E},{record.middle:+.8E},{reference:+d}"
        )

    @command(":WAVeform:DATA?")
    def data(self, _: str) -> bytes:
        record = self._record()
        steps = self._sent(record.steps)
        if self.settings[FORMAT] == "ASC":
            return block(",".join(f"{volt: .6e}" for volt in steps * record.step + record.middle).encode(), 8)
        unsigned = self.settings[UNSIGNED] == "1"
        width = 1 if self.settings[FORMAT] == "BYTE" else 2
        layout = f"{'<' if self.settings[ORDER] == 'LSBF' else '>'}{'u' if unsigned else 'i'}{width}"
        return block(((steps + 128 * unsigned) * 256 ** (width - 1)).astype(layout).tobytes(), 8)


EMULATOR = KeysightInfiniiVision
