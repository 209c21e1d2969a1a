"""A Keysight InfiniiVision scope with the photodetector on one channel, and an 8-bit converter."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from labctl.sim.emulator import SERIAL_NUMBER
from labctl.sim.scpi import ScpiEmulator, ScpiError, block, choice, command, number, switch

SPANS = (8e-3, 40.0)
POINTS = (100, 1_000_000)
REARM_SECONDS = 0.001
CONVERTER_NOISE = 0.4  # steps, rms
FORMAT_CODES = {"BYTE": 0, "WORD": 1, "ASC": 4}
TYPE_CODES = {"NORM": 0, "PEAK": 1, "AVER": 2, "HRES": 3}
FORMAT, UNSIGNED, ORDER, TYPE = (
    ":WAVeform:FORMat",
    ":WAVeform:UNSigned",
    ":WAVeform:BYTeorder",
    ":ACQuire:TYPE",
)


@dataclass
class Channel:
    span: float = SPANS[1]
    offset: float = 0.0
    coupling: str = "DC"
    probe: float = 1.0
    shown: bool = False


@dataclass(frozen=True)
class Record:
    codes: NDArray[np.int64]  # 1 and 255 mean clipped; 0 would be a hole
    interval: float
    span: float
    offset: float


class KeysightInfiniiVision(ScpiEmulator):
    identity = f"KEYSIGHT TECHNOLOGIES,DSO-X 3024T,{SERIAL_NUMBER},07.50.2021102830"
    latency = 0.004
    faults = ("error", "reset", "short", "empty", "clip")
    inert: ClassVar = {
        FORMAT: ("BYTE", "WORD", "ASCii"),
        UNSIGNED: ("1", "0"),
        ORDER: ("MSBFirst", "LSBFirst"),
        TYPE: ("NORMal", "AVERage", "HRESolution", "PEAK"),
        ":WAVeform:POINts:MODE": ("NORMal", "MAXimum", "RAW"),
        ":TIMebase:MODE": ("MAIN",),
        ":TIMebase:REFerence": ("CENTer",),
        ":TIMebase:POSition": ("0",),
    }

    def power_up(self) -> None:
        super().power_up()
        self.channels = {n: Channel(shown=n == 1) for n in range(1, 5)}
        self.source, self.duration, self.points = 1, 1e-3, 1000
        self.armed_at: float | None = None  # set while it waits for a trigger
        self.running_until = math.inf
        self.records: dict[int, Record] = {}
        self.share_sent = 1.0

    def inject_short(self, role: str) -> None:
        self.share_sent = 0.5

    def inject_empty(self, role: str) -> None:
        self.share_sent = 0.0

    def inject_clip(self, role: str) -> None:
        self.bench.dazzle()

    def _channel(self, index: int) -> Channel:
        if index not in self.channels:
            raise ScpiError(-114, "Header suffix out of range")
        return self.channels[index]

    def _limited(self, value: float, low: float, high: float) -> float:
        if not low <= value <= high:
            self.queue_error(-222, "Data out of range")
        return min(max(value, low), high)

    @command(":CHANnel#:RANGe")
    def set_span(self, index: int, text: str) -> None:
        self._channel(index).span = self._limited(number(text), *SPANS)
        self.set_offset(index, f"{self.channels[index].offset:e}")

    @command(":CHANnel#:RANGe?")
    def span(self, index: int, _: str) -> str:
        return f"{self._channel(index).span:+.6E}"

    @command(":CHANnel#:OFFSet")
    def set_offset(self, index: int, text: str) -> None:
        reach = 2.0 if self._channel(index).span <= 1.6 else 50.0
        self.channels[index].offset = self._limited(number(text), -reach, reach)

    @command(":CHANnel#:OFFSet?")
    def offset(self, index: int, _: str) -> str:
        return f"{self._channel(index).offset:+.6E}"

    @command(":CHANnel#:COUPling")
    def set_coupling(self, index: int, text: str) -> None:
        self._channel(index).coupling = choice(text, "AC", "DC")

    @command(":CHANnel#:PROBe")
    def set_probe(self, index: int, text: str) -> None:
        self._channel(index).probe = number(text)

    @command(":CHANnel#:DISPlay")
    def set_shown(self, index: int, text: str) -> None:
        self._channel(index).shown = switch(text)

    @command(":CHANnel#:DISPlay?")
    def shown(self, index: int, _: str) -> str:
        return f"{self._channel(index).shown:d}"

    @command(":TIMebase:RANGe")
    def set_duration(self, text: str) -> None:
        self.duration = self._limited(number(text), 1e-7, 500)

    @command(":TIMebase:RANGe?")
    def get_duration(self, _: str) -> str:
        return f"{self.duration:+.6E}"

    @command(":WAVeform:SOURce")
    def set_source(self, text: str) -> None:
        self.source = int(choice(text, *(f"CHANnel{n}" for n in self.channels))[-1])

    @command(":WAVeform:POINts")
    def set_points(self, text: str) -> None:
        self.points = int(self._limited(number(text, POINTS), *POINTS))

    @command(":WAVeform:POINts?")
    def get_points(self, _: str) -> str:
        return f"{self.points:+d}"

    @command(":RUN")
    def run(self, _: str) -> None:
        self.armed_at, self.running_until = None, math.inf

    @command(":STOP")
    def stop(self, _: str) -> None:
        self.armed_at, self.running_until = None, -math.inf

    @command(":SINGle")
    def single(self, _: str) -> None:
        self.armed_at = self.bench.clock.now() + self.duration / 2 + REARM_SECONDS
        self.running_until, self.records = math.inf, {}

    @command(":AER?")
    def armed(self, _: str) -> str:
        return f"{self.armed_at is not None and self.bench.clock.now() >= self.armed_at:+d}"

    @command(":TRIGger:FORCe")
    def force(self, _: str) -> None:
        now = self.bench.clock.now()
        if self.armed_at is not None and now >= self.armed_at:
            self._acquire(now)

    @command(":DIGitize")
    def digitize(self, _: str) -> None:
        self._acquire(self.bench.clock.now() + self.duration / 2)
        self.bench.clock.sleep(self.duration)
        self.stop("")

    @command(":OPERegister:CONDition?")
    def condition(self, _: str) -> str:
        return f"{4096 + 8 * (self.bench.clock.now() < self.running_until):+d}"

    def _acquire(self, middle: float) -> None:
        self.armed_at, self.running_until = None, middle + self.duration / 2
        interval = self.duration / self.points
        for index, channel in self.channels.items():
            if not channel.shown:
                continue
            wired = index == self.channel
            volts = self.bench.waveform(middle, interval, self.points) if wired else np.zeros(self.points)
            volts = channel.probe * (volts - volts.mean() if channel.coupling == "AC" else volts)
            steps = (volts - channel.offset) / channel.span * 256 + 128
            steps += CONVERTER_NOISE * self.bench.random.standard_normal(self.points)
            codes = np.rint(steps.clip(1, 255)).astype(np.int64)
            self.records[index] = Record(codes, interval, channel.span, channel.offset)

    def _record(self) -> Record:
        if self.source not in self.records or self.bench.clock.now() < self.running_until:
            raise ScpiError(109, "No Data For Operation")
        return self.records[self.source]

    @command(":WAVeform:PREamble?")
    def preamble(self, _: str) -> str:
        record = self._record()
        levels = 256 if self.settings[FORMAT] == "BYTE" else 65_536
        reference = levels // 2 * int(self.settings[UNSIGNED])
        return (
            f"{FORMAT_CODES[self.settings[FORMAT]]:+d},{TYPE_CODES[self.settings[TYPE]]:+d},{len(record.codes):+d},+1,"
            f"{record.interval:+.8E},{-record.interval * len(record.codes) / 2:+.8E},+0,"
            f"{record.span / levels:+.8E},{record.offset:+.8E},{reference:+d}"
        )

    @command(":WAVeform:DATA?")
    def data(self, _: str) -> bytes:
        record = self._record()
        codes = record.codes[: int(len(record.codes) * self.share_sent)]
        self.share_sent = 1.0
        if self.settings[FORMAT] == "ASC":
            volts = (codes - 128) * record.span / 256 + record.offset
            return block(",".join(f"{volt: .6e}" for volt in volts).encode(), 8)
        unsigned = self.settings[UNSIGNED] == "1"
        width = 1 if self.settings[FORMAT] == "BYTE" else 2
        layout = f"{'<' if self.settings[ORDER] == 'LSBF' else '>'}{'u' if unsigned else 'i'}{width}"
        return block(((codes if unsigned else codes - 128) * 256 ** (width - 1)).astype(layout).tobytes(), 8)


EMULATOR = KeysightInfiniiVision
