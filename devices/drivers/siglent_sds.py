"""Siglent SDS800X HD, SDS1000X HD, SDS2000X Plus, SDS2000X HD and SDS5000X oscilloscopes."""

import contextlib
import math
import struct
from typing import NamedTuple, Self

import numpy as np

from labctl.devices import replies, scpi
from labctl.devices.families.single_shot import (
    DIVISIONS,
    RANGE_SECONDS,
    TRIGGER_LEVEL,
    Record,
    SingleShotScope,
    around_trigger,
    knob_step,
)
from labctl.devices.wire.link import LinkError

# Which of these a scope takes depends on its model, and on the channels that are on.
DEPTHS = {"10k": 1e4, "20k": 2e4, "100k": 1e5, "125k": 1.25e5, "200k": 2e5, "250k": 2.5e5}
DEPTHS |= {"1M": 1e6, "1.25M": 1.25e6, "2M": 2e6, "2.5M": 2.5e6}
COMMAND_SECONDS = 0.005  # it drops commands that come faster
DESCRIPTOR_BYTES, WORDS, END_CODE = 346, 1, 127 * 256
SLOWEST_TRANSFER = 100e3  # bytes a second


class Descriptor(NamedTuple):
    width: int
    points: int
    scale: float
    offset: float
    codes_per_division: float
    interval: float
    probe: float

    @classmethod
    def parse(cls, data: bytes) -> Self:
        if not data.startswith(b"WAVEDESC"):
            raise replies.garbled(data[:8], "a waveform's descriptor")
        fields = cls(*struct.unpack_from("<32xh82xi36x3f8xf148xf", data))
        if not all(map(math.isfinite, fields)) or min(fields.points, fields.codes_per_division) <= 0:
            raise LinkError("has no waveform")
        return fields


class SiglentSDS(SingleShotScope):
    """It has no error queue, so what matters is read back."""

    models = r"^Siglent[^,]*,SDS(\d{3,4}X ?(HD|Plus|\+)|5\d{3}X)"
    span_range = (4e-3, 80.0)
    most_samples = 400_000
    arm, force, status = ":TRIG:MODE SING", ":TRIG:MODE FTRIG", ":TRIG:STAT?"
    armed_states, stopped_states = ("READY",), ("STOP", "FSTOP")
    other_states = ("ARM", "AUTO", "TRIG'D", "ROLL")
    _most_at_once = 0
    _ends_twice: bool | None = None

    def _identify(self) -> str:
        self._ends_twice = None
        return scpi.identify(self.link)

    def _set_up(self, duration: float, samples: int) -> None:
        channel, scale = f":CHAN{self.channel}", knob_step(duration / 10)
        self._send(
            ":TRIG:MODE AUTO",
            ":TRIG:RUN",  # a stopped scope ignores a new depth
            *(
                f"{channel}:{setting}"
                for setting in ("SWIT ON", "COUP DC", "PROB VAL,1", "INV OFF", "BWL 20M")
            ),
            ":ACQ:TYPE NORM",
            ":TIM:DEL 0",
            f":TIM:SCAL {scale:.1e}",
            ":TRIG:TYPE EDGE",
            f":TRIG:EDGE:SOUR C{self.channel}",
        )
        self._set_depth(duration, samples, samples * 10 * scale / duration)
        self._send(":TRIG:STOP", f":WAV:SOUR C{self.channel}", ":WAV:WIDT WORD", ":WAV:INT 1")
        wanted = {f"{channel}:COUP?": "DC", f"{channel}:INV?": "OFF", ":WAV:SOUR?": f"C{self.channel}"}
        for query, expected in wanted.items():
            if (reply := self._ask(query)).upper() != expected:
                raise LinkError(f"answers {reply[:20]!r} to {query} in place of {expected}")
        self._most_at_once = replies.integer(self._ask(":WAV:MAXP?"))
        if self._most_at_once < 1000:
            raise LinkError(f"sends only {self._most_at_once} samples at once")

    def _set_depth(self, duration: float, samples: int, least: float) -> None:
        taken = False
        for name in [name for name, depth in DEPTHS.items() if depth >= 0.99 * least]:
            self._send(f":ACQ:MDEP {name}")
            if self._ask(":ACQ:MDEP?").upper() == name.upper():
                taken = True
                if self._is_fast_enough(":ACQ:SRAT?", duration, samples):
                    return
        if not taken:
            raise LinkError(f"takes no memory depth from {least:.0f} to {max(DEPTHS.values()):.0f} samples")

    def _write_range(self, span: float, middle: float) -> tuple[float, float]:
        channel = f":CHAN{self.channel}"
        self._send(f"{channel}:SCAL {knob_step(span / DIVISIONS):.1e}", f"{channel}:OFFS {-middle:.6e}")
        scale, offset = (replies.number(self._ask(f"{channel}:{name}?")) for name in ("SCAL", "OFFS"))
        self._send(f":TRIG:EDGE:LEV {TRIGGER_LEVEL * scale - offset:.6e}")
        self.sleep(RANGE_SECONDS)
        return DIVISIONS * scale, -offset

    def _read_record(self, duration: float) -> Record:
        # The descriptor may count only the samples that the last transfer selected.
        self._send(":WAV:STAR 0", ":WAV:POIN 0")
        described = Descriptor.parse(self._read_block(":WAV:PRE?", DESCRIPTOR_BYTES))
        if described.width != WORDS:
            raise LinkError("its settings were changed")
        volts_per_code = described.scale / described.codes_per_division * described.probe
        self._check_scale(described.interval, volts_per_code, described.offset)
        samples, data = around_trigger(described.points, duration, described.interval), b""
        if len(samples) > max(DEPTHS.values()):
            raise LinkError("its settings were changed")
        for first in range(0, len(samples), self._most_at_once):
            piece = samples[first : first + self._most_at_once]
            self._send(f":WAV:STAR {piece.start}", f":WAV:POIN {len(piece)}")
            data += self._read_block(":WAV:DATA?", 2 * len(piece))
            self._read_second_line_feed()
        codes = np.frombuffer(data, "<i2").astype(np.float64)
        volts = codes * volts_per_code - described.offset * described.probe
        return Record(volts, described.interval, np.abs(codes).max() >= END_CODE)

    def _read_block(self, query: str, size: int) -> bytes:
        self.link.write(query)
        mark, width = self.link.read_bytes(1), self.link.read_bytes(1)
        if mark != b"#" or width not in b"123456789":
            raise replies.garbled(mark + width, "a block of data")
        digits = self.link.read_bytes(int(width))
        # Some firmware counts words in place of bytes.
        if not digits.isdigit() or size not in (int(digits), 2 * int(digits)):
            raise LinkError(f"announces {digits.decode('latin-1')!a} bytes in place of {size}")
        data = self.link.read_bytes(size + 1, timeout=self.link.timeout + size / SLOWEST_TRANSFER)
        if data[-1:] != b"\n":
            raise replies.garbled(data[-1:], "a line feed after the block")
        return data[:-1]

    def _read_second_line_feed(self) -> None:
        """A block of samples ends in two, by the one source that says. The first block shows whether so."""
        if self._ends_twice is None:
            self._ends_twice = False
            with contextlib.suppress(LinkError):
                self._ends_twice = not self.link.read(timeout=min(self.link.timeout, 0.5))
        elif self._ends_twice and (rest := self.link.read()):
            raise replies.garbled(rest, "the end of a block")

    def _send(self, *commands: str) -> None:
        for command in commands:
            self.link.write(command)
            self.sleep(COMMAND_SECONDS)


DRIVERS = [SiglentSDS]
