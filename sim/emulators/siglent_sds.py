"""A Siglent SDS824X HD, with its 12-bit converter. It has no error queue, and ignores what it cannot do."""

import math
import struct
from typing import ClassVar

import numpy as np

from labctl.sim.emulator import SERIAL_NUMBER
from labctl.sim.families.channel_dialect import ChannelSettings
from labctl.sim.families.oscilloscope import Record, ScopeEmulator, next_step
from labctl.sim.wire.scpi_grammar import ScpiError, block, choice, command, number, switch

SOURCES = tuple(f"C{n}" for n in range(1, 5))
WIDTH = ":WAVeform:WIDTh"
DEPTHS = {"10k": 10_000, "100k": 100_000, "1M": 1_000_000, "10M": 10_000_000}
FASTEST = 2e9  # samples a second
CODES_PER_DIVISION = 7680  # of words, and the descriptor says so for bytes too


class SiglentSDS(ChannelSettings):
    identity = f"Siglent Technologies,SDS824X HD,{SERIAL_NUMBER},3.8.12.1.1.3.8"
    faults = tuple(kind for kind in ScopeEmulator.faults if kind != "error")
    latency = 0.006
    scales, offset_sign = (5e-4, 10.0), -1
    steps_per_division, rails, converter_noise = CODES_PER_DIVISION / 16, (-2047, 2047), 2.5
    rearm_seconds = 0.03
    most_at_once = 5_000_000
    counts_words = False  # in a block's header, as some firmware does
    inert: ClassVar = {
        WIDTH: ("BYTE", "WORD"),
        ":WAVeform:INTerval": ("1",),
        ":WAVeform:BYTeorder": ("LSB",),
        ":ACQuire:TYPE": ("NORMal", "PEAK"),
        ":TIMebase:DELay": ("0",),
        ":TRIGger:TYPE": ("EDGE",),
        ":TRIGger:EDGE:SLOPe": ("RISING", "FALLING"),
        ":TRIGger:EDGE:COUPling": ("DC",),
    }

    def power_up(self) -> None:
        super().power_up()
        self.time_scale, self.depth, self.first, self.count = 1e-6, "10M", 0, 0
        self.bandwidth_limits: dict[int, str] = {}

    @command(":SYSTem:ERRor[:NEXT]?")
    def next_error(self, _: str) -> str:
        raise ScpiError(-113, "Undefined header")

    def _timebase(self) -> tuple[float, int]:
        count = min(DEPTHS[self.depth], round(10 * self.time_scale * FASTEST))
        return 10 * self.time_scale / count, count

    def _offset_reach(self, scale: float) -> float:
        return 1.6 if scale <= 0.1 else 8.0 if scale <= 1 else 80.0

    @command(":CHANnel#:SCALe?")
    def scale(self, index: int, _: str) -> str:
        return f"{self._channel(index).scale * self._channel(index).probe:.2E}"

    @command(":CHANnel#:PROBe")
    def set_probe(self, index: int, text: str) -> None:
        keyword, _, value = text.partition(",")
        choice(keyword, "VALue")
        self._channel(index).probe = self._limited(number(value), 1e-6, 1e6)

    @command(":CHANnel#:PROBe?")
    def probe(self, index: int, _: str) -> str:
        return f"{self._channel(index).probe:.2E}"

    @command(":CHANnel#:SWITch")
    def set_shown(self, index: int, text: str) -> None:
        self._channel(index).shown = switch(text)

    @command(":CHANnel#:SWITch?")
    def shown(self, index: int, _: str) -> str:
        return "ON" if self._channel(index).shown else "OFF"

    @command(":CHANnel#:INVert?")
    def inverted(self, index: int, _: str) -> str:
        return "ON" if self._channel(index).inverted else "OFF"

    @command(":CHANnel#:BWLimit")
    def set_bandwidth_limit(self, index: int, text: str) -> None:
        """It lies far above all that is simulated."""
        self.bandwidth_limits[index] = choice(text, "FULL", "20M")

    @command(":CHANnel#:BWLimit?")
    def bandwidth_limit(self, index: int, _: str) -> str:
        return self.bandwidth_limits.get(index, "FULL")

    @command(":TIMebase:SCALe")
    def set_time_scale(self, text: str) -> None:
        self.time_scale = next_step(self._limited(number(text), 1e-9, 1000))

    @command(":TIMebase:SCALe?")
    def get_time_scale(self, _: str) -> str:
        return f"{self.time_scale:.2E}"

    @command(":ACQuire:MDEPth")
    def set_depth(self, text: str) -> None:
        if self.running:
            self.depth = next((name for name in DEPTHS if name.upper() == text.upper()), self.depth)

    @command(":ACQuire:MDEPth?")
    def get_depth(self, _: str) -> str:
        return self.depth

    @command(":ACQuire:SRATe?")
    def rate(self, _: str) -> str:
        return f"{1 / self._timebase()[0]:.2E}"

    @command(":ACQuire:POINts?")
    def points(self, _: str) -> str:
        return f"{self._timebase()[1]:.2E}"

    @command(":TRIGger:EDGE:SOURce")
    def set_trigger_source(self, text: str) -> None:
        self.trigger_source = int(choice(text, *SOURCES)[-1])

    @command(":TRIGger:EDGE:SOURce?")
    def get_trigger_source(self, _: str) -> str:
        return f"C{self.trigger_source}"

    @command(":TRIGger:EDGE:LEVel")
    def set_trigger_level(self, text: str) -> None:
        self.trigger_level = number(text)

    @command(":TRIGger:EDGE:LEVel?")
    def get_trigger_level(self, _: str) -> str:
        return f"{self.trigger_level:.2E}"

    @command(":TRIGger:MODE")
    def set_mode(self, text: str) -> None:
        mode = choice(text, "AUTO", "NORMal", "SINGle", "FTRIG")
        if mode == "SING":
            self._arm()
        elif mode == "FTRIG":
            self._force()

    @command(":TRIGger:RUN")
    def run(self, _: str) -> None:
        self._run()

    @command(":TRIGger:STOP")
    def stop(self, _: str) -> None:
        self._stop()

    @command(":TRIGger:STATus?")
    def status(self, _: str) -> str:
        if not self.running:
            return "Stop"
        if self.armed_at is not None:
            return "Ready" if self.armed else "Arm"
        return "Auto" if self.running_until == math.inf else "Trig'd"

    @command(":WAVeform:SOURce")
    def set_source(self, text: str) -> None:
        self.source = int(choice(text, *SOURCES)[-1])

    @command(":WAVeform:SOURce?")
    def get_source(self, _: str) -> str:
        return f"C{self.source}"

    @command(":WAVeform:STARt")
    def set_first(self, text: str) -> None:
        self.first = int(max(number(text), 0))

    @command(":WAVeform:POINt")
    def set_count(self, text: str) -> None:
        """0 stands for all."""
        self.count = int(max(number(text), 0))

    @command(":WAVeform:MAXPoint?")
    def most(self, _: str) -> str:
        return str(self.most_at_once)

    def _record(self) -> Record:
        """Without samples where there is nothing to read."""
        nothing = Record(np.zeros(0, np.int64), 0.0, 0.0, 0.0)
        return nothing if self.running else self.records.get(self.source, nothing)

    @command(":WAVeform:PREamble?")
    def preamble(self, _: str) -> bytes:
        record, probe, described = self._record(), self._channel(self.source).probe, bytearray(346)
        scale, offset = record.step * self.steps_per_division / probe, -record.middle / probe
        struct.pack_into("<8s24xh", described, 0, b"WAVEDESC", self.settings[WIDTH] == "WORD")
        struct.pack_into("<i12xii", described, 116, len(record.steps), self.first, 1)
        struct.pack_into(
            "<3f4xh2xfd", described, 156, scale, offset, CODES_PER_DIVISION, 16, record.interval, 0
        )
        struct.pack_into("<f", described, 328, probe)
        return block(bytes(described), 9)

    @command(":WAVeform:DATA?")
    def data(self, _: str) -> bytes:
        """The block ends in two line feeds."""
        count = min(self.count or self.most_at_once, self.most_at_once)
        steps = self._sent(self._record().steps[self.first :][:count])
        codes = (steps * 16).astype("<i2") if self.settings[WIDTH] == "WORD" else (steps // 16).astype("i1")
        size = str(codes.size if self.counts_words else codes.nbytes)
        return f"#{len(size)}{size}".encode() + codes.tobytes() + b"\n"


EMULATOR = SiglentSDS
