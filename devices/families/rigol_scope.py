"""The base class of the Rigol oscilloscope drivers. Each command is sent as a separate message."""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.errors import InstrumentError
from labctl.devices import replies, scpi
from labctl.devices.roles.scope import Preamble, Scope, Waveform
from labctl.devices.wire.link import LinkError

DIVISIONS = 8
CODES_PER_DIVISION = 25  # the preamble gives the offset in whole codes, and these are the coarsest
TRIGGER_LEVEL = 4.4  # divisions above the middle: off the screen, but within what the scope accepts
STATES = ("TD", "WAIT", "RUN", "AUTO", "STOP")
RAW_MODE = 2
POLL_SECONDS = 0.01
STALE_SECONDS = 1.0  # for which the status may still be that of the last record
RANGE_SECONDS = 0.1  # for relays and the offset to settle


class RigolScope(Scope):
    """A driver gives its screen, its sample format and `_depths`."""

    channels = 4
    most_samples = 400_000  # of the deepest memory, in a window that is 2.5 times shorter than the screen
    time_divisions: ClassVar[int]
    sample_bytes: ClassVar[int]
    chunk: ClassVar[int]  # samples in one transfer

    def __init__(self, address: str, **kwargs: Any) -> None:
        super().__init__(address, **kwargs)
        self._depth = 0
        self._selected: range | None = None

    def _depths(self) -> list[int]:
        """The lengths of memory on offer, shortest first."""
        raise NotImplementedError

    def _identify(self) -> str:
        return scpi.identify(self.link)

    def _set_up(self, duration: float, samples: int) -> None:
        channel, scale = f":CHAN{self.channel}", _knob_step(duration / self.time_divisions)
        self._send(
            "*CLS",
            ":RUN",  # a stopped scope ignores a new depth
            *(f"{channel}:{setting}" for setting in ("DISP 1", "COUP DC", "PROB 1", "INV 0", "BWL 20M")),
            ":TIM:MODE MAIN",
            ":TIM:MAIN:OFFS 0",
            f":TIM:MAIN:SCAL {scale:.1e}",
            ":TRIG:MODE EDGE",
            f":TRIG:EDGE:SOUR CHAN{self.channel}",
            ":ACQ:TYPE NORM",
        )
        depths, needed = self._depths(), samples * scale * self.time_divisions / duration
        self._depth = next((depth for depth in depths if depth >= needed), depths[-1])
        self._selected = None
        self._send(f":ACQ:MDEP {self._depth}")
        self.sleep(RANGE_SECONDS)
        # The preamble's count of points may be that of the screen or of the last transfer.
        if (depth := replies.integer(self.link.query(":ACQ:MDEP?"))) != self._depth:
            raise LinkError(f"keeps a memory depth of {depth} in place of {self._depth}")
        self._send(
            ":STOP",
            f":WAV:SOUR CHAN{self.channel}",
            ":WAV:MODE RAW",  # the screen's points would alias the beat
            f":WAV:FORM {'BYTE' if self.sample_bytes == 1 else 'WORD'}",
        )
        if errors := scpi.drain_errors(self.link):
            raise InstrumentError(f"refused its set-up: {'; '.join(errors)}. Check {self.key('driver')}.")

    def _span_for(self, volts: float) -> float:
        return DIVISIONS * _knob_step(volts / DIVISIONS)

    def _write_range(self, span: float, middle: float) -> tuple[float, float]:
        channel, scale = f":CHAN{self.channel}", _knob_step(span / DIVISIONS)
        code = scale / CODES_PER_DIVISION
        self._send(f"{channel}:SCAL {scale:.1e}", f"{channel}:OFFS {-round(middle / code) * code:.6e}")
        scale = replies.number(self.link.query(f"{channel}:SCAL?"))
        middle = -replies.number(self.link.query(f"{channel}:OFFS?"))
        # A value that the scope limited is queued as an error.
        self._send(f":TRIG:EDGE:LEV {middle + TRIGGER_LEVEL * scale:.6e}", "*CLS")
        self.sleep(RANGE_SECONDS)
        return DIVISIONS * scale, middle

    def _acquire(self, duration: float) -> Waveform:
        # Only WAIT and then STOP prove a new record: neither *OPC? nor *WAI waits for one.
        self.link.write(":SING")
        self.sleep(duration / 2)
        round_trips = []

        def is_armed() -> bool:
            asked = self.clock.now()
            state = self._state()
            round_trips.append(self.clock.now() - asked)
            return state == "WAIT"

        armed = self.wait_until(is_armed, within=STALE_SECONDS + 2 * duration, every=POLL_SECONDS)
        triggered = self.clock.now() + min(round_trips) / 2  # the command has no reply to time it by
        self.link.write(":TFOR")
        self.sleep(duration / 2)
        self._wait(lambda: self._state() == "STOP", "finish its record", duration, POLL_SECONDS)

        preamble, codes = self._read_memory(duration)
        if errors := scpi.drain_errors(self.link):
            raise LinkError(f"reports {'; '.join(errors)}")
        volts = (codes - preamble.origin - preamble.reference) * preamble.volts_per_code
        # The converter reaches past the screen by an amount that differs from model to model.
        clipped = bool(
            np.abs(volts - self._offset).max() > self._span / 2
            or codes.min() == 0
            or codes.max() == 256**self.sample_bytes - 1
        )
        # A signal that leaves the screen triggers by itself, and its record is good for widening the range.
        if not (armed or clipped):
            raise LinkError("did not arm, so its waveform may be an old one")
        return Waveform(volts, preamble.interval, clipped, triggered)

    def _read_memory(self, duration: float) -> tuple[Preamble, NDArray[np.float64]]:
        """The part of the record that lies within `duration` around the trigger."""

        def described() -> Preamble:
            return Preamble.parse(self.link.query(":WAV:PRE?"))

        preamble = described()
        if not preamble.interval:  # the memory can lag behind the status
            self._wait(lambda: described().interval, "fill its memory", duration, POLL_SECONDS)
            preamble = described()
        if (preamble.format, preamble.type) != (self.sample_bytes - 1, RAW_MODE):
            raise LinkError("its settings were changed")
        self._check_scaling(preamble)
        count = max(1, round(min(duration / preamble.interval, self._depth)))
        samples = range(self._depth)[(self._depth - count) // 2 :][:count]
        data = b"".join(self._read_chunk(samples[i : i + self.chunk]) for i in range(0, count, self.chunk))
        return preamble, np.frombuffer(data, f"<u{self.sample_bytes}").astype(np.float64)

    def _read_chunk(self, samples: range) -> bytes:
        if samples != self._selected:
            self._send(f":WAV:STAR {samples.start + 1}", f":WAV:STOP {samples.stop}")
            self._selected = samples
        data = scpi.query_block(self.link, ":WAV:DATA?")
        if len(data) != len(samples) * self.sample_bytes:
            raise LinkError(f"sent {len(data)} bytes for {len(samples)} samples")
        return data

    def _state(self) -> str:
        if (state := self.link.query(":TRIG:STAT?")) not in STATES:
            raise replies.garbled(state, "the trigger's state")
        return state

    def _send(self, *commands: str) -> None:
        for command in commands:
            self.link.write(command)


def _knob_step(value: float) -> float:
    """The least of 1, 2, 5, 10, 20 and so on that is not below `value`."""
    decade = 10.0 ** math.floor(math.log10(value))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= value * (1 - 1e-9))
