"""The base class of the emulated oscilloscopes: channels, ADC, single trigger and faults."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from labctl.sim.families.recorder import Recorder
from labctl.sim.wire.scpi_grammar import ScpiError

TRIGGER_REACH = 5  # divisions from the middle, beyond which the amplifier passes nothing


@dataclass
class Channel:
    """Volts are those at the socket. The scope shows them times `probe`."""

    scale: float  # for one division
    middle: float = 0.0
    probe: float = 1.0
    coupling: str = "DC"
    shown: bool = False
    inverted: bool = False


@dataclass(frozen=True)
class Record:
    """Volts as the scope shows them are `middle + steps * step`."""

    steps: NDArray[np.int64]
    interval: float
    step: float
    middle: float


class ScopeEmulator(Recorder):
    """The photodetector is on one channel. A model gives `_timebase` and `_offset_reach`."""

    scales: ClassVar[tuple[float, float]]
    steps_per_division: ClassVar[float]
    rails: ClassVar[tuple[int, int]]  # in steps from the middle
    converter_noise: ClassVar[float]  # steps, rms
    rearm_seconds: ClassVar[float]
    offset_sign: ClassVar[int]  # of the voltage at the middle of the screen

    def power_up(self) -> None:
        super().power_up()
        self.channels = {n: Channel(self.scales[1], shown=n == 1) for n in range(1, 5)}
        self.source = self.trigger_source = 1
        self.trigger_level = 0.0
        self.armed_at: float | None = None  # set while it waits for a trigger
        self.running_until = math.inf
        self.records: dict[int, Record] = {}

    @property
    def running(self) -> bool:
        return self.bench.clock.now() < self.running_until

    @property
    def armed(self) -> bool:
        return self.armed_at is not None and self.bench.clock.now() >= self.armed_at

    def _timebase(self) -> tuple[float, int]:
        """The time between samples, and their number."""
        raise NotImplementedError

    def _offset_reach(self, scale: float) -> float:
        raise NotImplementedError

    def _channel(self, index: int) -> Channel:
        if index not in self.channels:
            raise ScpiError(-114, "Header suffix out of range")
        return self.channels[index]

    def _limited(self, value: float, low: float, high: float) -> float:
        if not low <= value <= high:
            self.queue_error(-222, "Data out of range")
        return min(max(value, low), high)

    def _set_scale(self, index: int, shown: float) -> None:
        channel = self._channel(index)
        channel.scale = self._limited(shown / channel.probe, *self.scales)
        reach = self._offset_reach(channel.scale)
        channel.middle = min(max(channel.middle, -reach), reach)

    def _run(self) -> None:
        self.armed_at, self.running_until = None, math.inf

    def _stop(self) -> None:
        self.armed_at, self.running_until = None, -math.inf

    def _set_offset(self, index: int, shown: float) -> None:
        channel = self._channel(index)
        reach = self._offset_reach(channel.scale)
        channel.middle = self._limited(self.offset_sign * shown / channel.probe, -reach, reach)

    def _arm(self) -> bool:
        """False if the command was lost, which leaves the last record in place."""
        if self.ignores_start:
            self.ignores_start = False
            return False
        self.armed_at = self.bench.clock.now() + self.rearm_seconds + math.prod(self._timebase()) / 2
        self.running_until, self.records = math.inf, {}
        if self._has_edges(self.armed_at):
            self._acquire(self.armed_at)
        return True

    def _force(self) -> None:
        if self.armed:
            self._acquire(self.bench.clock.now())

    def _has_edges(self, time: float) -> bool:
        channel = self.channels[self.trigger_source]
        level = self.trigger_level / channel.probe
        if self.trigger_source != self.channel or abs(level - channel.middle) > TRIGGER_REACH * channel.scale:
            return False
        harmonics, density = self.bench.detector(time)
        swing = np.abs(harmonics[1:2]).sum() + 2 * math.sqrt(density / self._timebase()[0])
        return bool(abs(level - harmonics[0].real * (channel.coupling == "DC")) < swing)

    def _acquire(self, middle: float) -> None:
        interval, count = self._timebase()
        self.armed_at, self.running_until = None, middle + interval * count / 2
        for index, channel in self.channels.items():
            if not channel.shown:
                continue
            volts = self.bench.waveform(middle, interval, count) if index == self.channel else np.zeros(count)
            if channel.coupling == "AC":
                volts -= volts.mean()
            step = channel.scale / self.steps_per_division
            steps = ((-volts if channel.inverted else volts) - channel.middle) / step
            steps += self.converter_noise * self.bench.random.standard_normal(count)
            self.records[index] = Record(
                np.rint(steps.clip(*self.rails)).astype(np.int64),
                interval,
                step * channel.probe,
                channel.middle * channel.probe,
            )

    def _sent(self, steps: NDArray[np.int64]) -> NDArray[np.int64]:
        share, self.share_sent = self.share_sent, 1.0
        return steps[: int(len(steps) * share)]


def next_step(value: float) -> float:
    """The knobs click in steps of 1, 2 and 5."""
    decade = 10.0 ** math.floor(math.log10(value))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade > value * 0.999)
