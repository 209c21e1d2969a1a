"""The base class of the Rigol oscilloscope drivers. Each command is sent as a separate message."""

import contextlib
import time
from typing import Any, ClassVar

import numpy as np

from labctl.analysis.errors import InstrumentError
from labctl.devices import replies, scpi
from labctl.devices.families.single_shot import (
    DIVISIONS,
    POLL_SECONDS,
    RANGE_SECONDS,
    TRIGGER_LEVEL,
    Record,
    SingleShotScope,
    around_trigger,
    knob_step,
)
from labctl.devices.roles.scope import Preamble
from labctl.devices.wire.link import LinkError

CODES_PER_DIVISION = 25  # the preamble gives the offset in whole codes, and these are the coarsest
RAW_MODE = 2
QUIET_SECONDS, LONGEST_LEFTOVER_SECONDS = 0.2, 30.0


class RigolScope(SingleShotScope):
    """A driver gives its screen, its sample format and `_depths`."""

    arm, force, status = ":SING", ":TFOR", ":TRIG:STAT?"
    armed_states, stopped_states, other_states = ("WAIT",), ("STOP",), ("TD", "RUN", "AUTO")
    most_samples = 400_000  # of the deepest memory, in a window that is 2.5 times shorter than the screen
    time_divisions: ClassVar[int]
    sample_bytes: int
    preparations: tuple[str, ...] = ()  # of one series alone
    chunk: ClassVar[int]  # samples in one transfer

    def __init__(self, address: str, **kwargs: Any) -> None:
        super().__init__(address, **kwargs)
        self._depth, self._tells_rate = 0, True
        self._selected: range | None = None

    def _depths(self) -> list[int]:
        """The lengths of memory on offer, shortest first."""
        raise NotImplementedError

    def _identify(self) -> str:
        received = self.link.bytes_received
        try:
            return scpi.identify(self.link)
        except LinkError:
            if self.link.bytes_received == received:
                raise
        # The rest of a broken transfer can outlast its connection.
        deadline = time.monotonic() + LONGEST_LEFTOVER_SECONDS
        with contextlib.suppress(LinkError):
            while time.monotonic() < deadline:
                self.link.read_bytes(4096, timeout=min(QUIET_SECONDS, self.link.timeout))
        return scpi.identify(self.link)

    def _set_up(self, duration: float, samples: int) -> None:
        channel, scale = f":CHAN{self.channel}", knob_step(duration / self.time_divisions)
        self._send(
            ":RUN",  # a stopped scope ignores a new depth
            *self.preparations,
            "*CLS",  # a firmware that lacks those has nothing to switch off
            *(f"{channel}:{setting}" for setting in ("DISP 1", "COUP DC", "PROB 1", "INV 0", "BWL 20M")),
            ":TIM:MODE MAIN",
            ":TIM:MAIN:OFFS 0",
            f":TIM:MAIN:SCAL {scale:.1e}",
            ":TRIG:MODE EDGE",
            f":TRIG:EDGE:SOUR CHAN{self.channel}",
            ":ACQ:TYPE NORM",
        )
        depths, needed = self._depths(), samples * scale * self.time_divisions / duration
        self._selected = None
        # The memory may span twice the screen, so a depth that would do for the screen can be too slow.
        for self._depth in [depth for depth in depths if depth >= needed][:2] or depths[-1:]:
            self._send(f":ACQ:MDEP {self._depth}")
            self.sleep(RANGE_SECONDS)
            # The preamble's count of points may be that of the screen or of the last transfer.
            if (depth := replies.integer(self.link.query(":ACQ:MDEP?"))) != self._depth:
                raise LinkError(f"keeps a memory depth of {depth} in place of {self._depth}")
            if not self._is_too_slow(duration, samples):
                break
        self._send(
            ":STOP",
            f":WAV:SOUR CHAN{self.channel}",
            ":WAV:MODE RAW",  # the screen's points would alias the beat
            f":WAV:FORM {'BYTE' if self.sample_bytes == 1 else 'WORD'}",
        )
        if errors := scpi.drain_errors(self.link):
            raise InstrumentError(f"refused its set-up: {'; '.join(errors)}. Check {self.key('driver')}.")

    def _is_too_slow(self, duration: float, samples: int) -> bool:
        """Where the scope does not tell its rate, only the record shows one that is too low."""
        try:
            return self._tells_rate and not self._is_fast_enough(":ACQ:SRAT?", duration, samples)
        except LinkError:
            if not any(entry.startswith("-113") for entry in scpi.drain_errors(self.link)):
                raise
        self._tells_rate = False
        return False

    def _write_range(self, span: float, middle: float) -> tuple[float, float]:
        channel, scale = f":CHAN{self.channel}", knob_step(span / DIVISIONS)
        code = scale / CODES_PER_DIVISION
        self._send(f"{channel}:SCAL {scale:.1e}", f"{channel}:OFFS {-round(middle / code) * code:.6e}")
        scale = replies.number(self.link.query(f"{channel}:SCAL?"))
        middle = -replies.number(self.link.query(f"{channel}:OFFS?"))
        # A value that the scope limited is queued as an error.
        self._send(f":TRIG:EDGE:LEV {middle + TRIGGER_LEVEL * scale:.6e}", "*CLS")
        self.sleep(RANGE_SECONDS)
        return DIVISIONS * scale, middle

    def _read_record(self, duration: float) -> Record:
        def described() -> Preamble:
            return Preamble.parse(self.link.query(":WAV:PRE?"))

        preamble = described()
        if not preamble.interval:  # the memory can lag behind the status
            self._wait(lambda: described().interval, "fill its memory", duration, POLL_SECONDS)
            preamble = described()
        if (preamble.format, preamble.type) != (self.sample_bytes - 1, RAW_MODE):
            raise LinkError("its settings were changed")
        self._check_scaling(preamble)
        samples = around_trigger(self._depth, duration, preamble.interval)
        chunks = (samples[first : first + self.chunk] for first in range(0, len(samples), self.chunk))
        codes = np.frombuffer(b"".join(map(self._read_chunk, chunks)), f"<u{self.sample_bytes}")
        if errors := scpi.drain_errors(self.link):
            raise LinkError(f"reports {'; '.join(errors)}")
        volts = (codes.astype(np.float64) - preamble.origin - preamble.reference) * preamble.volts_per_code
        return Record(volts, preamble.interval, codes.min() == 0 or codes.max() == 256**self.sample_bytes - 1)

    def _read_chunk(self, samples: range) -> bytes:
        if samples != self._selected:
            self._send(f":WAV:STAR {samples.start + 1}", f":WAV:STOP {samples.stop}")
            self._selected = samples
        data = self._read_block()
        if len(data) != len(samples) * self.sample_bytes:
            raise LinkError(f"sent {len(data)} bytes for {len(samples)} samples")
        return data

    def _read_block(self) -> bytes:
        return scpi.query_block(self.link, ":WAV:DATA?")
