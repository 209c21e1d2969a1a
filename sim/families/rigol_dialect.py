"""The SCPI commands of Rigol oscilloscopes, with the quirks that their users have reported."""

import math
from typing import ClassVar

import numpy as np

from labctl.sim.families.channel_dialect import ChannelDialect
from labctl.sim.families.oscilloscope import Record, next_step
from labctl.sim.wire.scpi_grammar import ScpiError, block, choice, command, number

FORMAT, MODE = ":WAVeform:FORMat", ":WAVeform:MODE"
FORMAT_CODES = {"BYTE": 0, "WORD": 1, "ASC": 2}
MODE_CODES = {"NORM": 0, "MAX": 1, "RAW": 2}
SCREEN_POINTS_PER_DIVISION = 100


class RigolEmulator(ChannelDialect):
    """A model gives its converter and memory, `_depths` and `_coding`."""

    no_error = '0,"No error"'
    offset_sign = -1
    rearm_seconds = 0.03
    stale_seconds: float = 0.02  # for which the last record and its STOP outlive :SINGle
    empty_seconds: float = 0.0  # for which the memory reads empty although the status is STOP
    unsent = b""  # the rest of a broken transfer, which comes in place of the next reply
    time_divisions: ClassVar[int]
    longest_block: ClassVar[float] = math.inf  # bytes
    inert: ClassVar = {
        FORMAT: ("BYTE", "WORD", "ASCii"),
        MODE: ("NORMal", "MAXimum", "RAW"),
        ":ACQuire:TYPE": ("NORMal", "PEAK", "AVERages"),
        ":TIMebase:MODE": ("MAIN",),
        ":TIMebase[:MAIN]:OFFSet": ("0",),
        ":TRIGger:MODE": ("EDGE",),
    }

    def power_up(self) -> None:
        super().power_up()
        self.time_scale, self.depth_index = 1e-6, 0
        self.first, self.last = 1, self.screen_points
        self.stale_until, self.stale_records = -math.inf, self.records

    @property
    def screen_points(self) -> int:
        return self.time_divisions * SCREEN_POINTS_PER_DIVISION

    def _depths(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _coding(self) -> tuple[float, int]:
        """In the present format: the codes for one step of the converter, and the code of the middle."""
        raise NotImplementedError

    def _timebase(self) -> tuple[float, int]:
        depth = self._depths()[self.depth_index]
        return max(self.time_scale * self.time_divisions / depth, 1e-9), depth

    def _set_scale(self, index: int, shown: float) -> None:
        super()._set_scale(index, next_step(max(shown, 1e-9)))

    def respond(self, message: str) -> bytes:
        """No public client joins commands for these scopes, so a driver that does is not let off."""
        if self.unsent and "?" in message:
            reply, self.unsent = self.unsent, b""
            return reply
        if ";" in message.strip().rstrip(";"):
            self.queue_error(-113, "Undefined header")
            return b""
        return super().respond(message)

    @command(":CHANnel#:BWLimit")
    def set_bandwidth_limit(self, index: int, text: str) -> None:
        """It lies far above all that is simulated."""
        choice(text, "20M", "OFF")

    @command(":TIMebase[:MAIN]:SCALe")
    def set_time_scale(self, text: str) -> None:
        self.time_scale = next_step(self._limited(number(text), 5e-9, 50))

    @command(":TIMebase[:MAIN]:SCALe?")
    def get_time_scale(self, _: str) -> str:
        return f"{self.time_scale:.6e}"

    @command(":ACQuire:MDEPth")
    def set_depth(self, text: str) -> None:
        if (depth := number(text)) not in self._depths():
            raise ScpiError(-224, "Illegal parameter value")
        if self.running:
            self.depth_index = self._depths().index(int(depth))

    @command(":ACQuire:SRATe?")
    def rate(self, _: str) -> str:
        return f"{1 / self._timebase()[0]:.6e}"

    @command(":SINGle")
    def single(self, _: str) -> None:
        records, was_stopped = self.records, not self.running
        if self._arm() and was_stopped:
            self.stale_until, self.stale_records = self.bench.clock.now() + self.stale_seconds, records

    @command(":TFORce")
    def force(self, _: str) -> None:
        self._force()

    @command(":TRIGger:STATus?")
    def status(self, _: str) -> str:
        if not self.running or self.bench.clock.now() < self.stale_until:
            return "STOP"
        if self.armed_at is not None:
            return "WAIT" if self.armed else "RUN"
        return "AUTO" if self.running_until == math.inf else "TD"

    @command(":WAVeform:STARt")
    def set_first(self, text: str) -> None:
        self.first = int(self._limited(number(text), 1, self._timebase()[1]))

    @command(":WAVeform:STOP")
    def set_last(self, text: str) -> None:
        self.last = int(self._limited(number(text), 1, self._timebase()[1]))

    def _record(self) -> Record:
        """Without samples where there is nothing to read."""
        now = self.bench.clock.now()
        if now < self.stale_until:
            record = self.stale_records.get(self.source)
        else:
            record = self.records.get(self.source) if now >= self.running_until + self.empty_seconds else None
        if record is None:
            return Record(np.zeros(0, np.int64), 0.0, 1.0, 0.0)
        stride = max(1, len(record.steps) // self.screen_points) if self.settings[MODE] == "NORM" else 1
        return Record(record.steps[::stride], record.interval * stride, record.step, record.middle)

    def _points(self) -> int:
        """What the preamble claims."""
        return len(self._record().steps[self.first - 1 : self.last])

    @command(":WAVeform:POINts?")
    def points(self, _: str) -> str:
        return str(self._points())

    @command(":WAVeform:PREamble?")
    def preamble(self, _: str) -> str:
        record, (codes_per_step, reference) = self._record(), self._coding()
        volts_per_code = record.step / codes_per_step
        return (
            f"{FORMAT_CODES[self.settings[FORMAT]]},{MODE_CODES[self.settings[MODE]]},{self._points()},1,"
            f"{record.interval:.6e},{-record.interval * len(record.steps) / 2:.6e},0,"
            f"{volts_per_code:.6e},{round(-record.middle / volts_per_code)},{reference}"
        )

    @command(":WAVeform:XINCrement?")
    def interval(self, _: str) -> str:
        return self.preamble("").split(",")[4]

    @command(":WAVeform:XORigin?")
    def start_time(self, _: str) -> str:
        return self.preamble("").split(",")[5]

    @command(":WAVeform:YINCrement?")
    def volts_per_code(self, _: str) -> str:
        return self.preamble("").split(",")[7]

    @command(":WAVeform:YORigin?")
    def origin(self, _: str) -> str:
        return self.preamble("").split(",")[8]

    @command(":WAVeform:YREFerence?")
    def reference(self, _: str) -> str:
        return self.preamble("").split(",")[9]

    @command(":WAVeform:DATA?")
    def data(self, _: str) -> bytes:
        record, (codes_per_step, reference) = self._record(), self._coding()
        steps = self._sent(record.steps[self.first - 1 : self.last])
        if self.settings[FORMAT] == "ASC":
            return self._text(",".join(f"{volt:.6e}" for volt in steps * record.step + record.middle))
        layout = "u1" if self.settings[FORMAT] == "BYTE" else "<u2"
        data = np.floor(steps * codes_per_step + reference).astype(layout).tobytes()
        if len(data) > self.longest_block:
            self.queue_error(-222, "Data out of range")
            data = b""
        return block(data, 9)

    def _text(self, volts: str) -> bytes:
        return block(volts.encode(), 9)
