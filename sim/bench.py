"""The simulated bench that all emulators share: the instruments' state and the resulting detector voltage."""

import dataclasses
import functools
import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.theory.receiver import Beam, Horn, Receiver
from labctl.analysis.theory.response.fields import FREE_SPACE, Surroundings
from labctl.analysis.theory.response.photocurrent import photocurrent
from labctl.sim.room import Wander, stream
from labctl.sim.skipping_clock import Clock
from labctl.sim.sources import Generator, Laser
from labctl.sim.stage import Mount, Stage

# Drift reaches the atoms in steps, so that the theory's tables can be used again.
DETUNING_STEP = 20e3  # Hz
SMEAR_STEP = 0.1  # degrees of a moving horn
GLARE_VOLTS, GLARE_SECONDS = 100.0, 0.3

# Ranging, averaging and repeats look at the same light again.
_photocurrent = functools.lru_cache(maxsize=32)(photocurrent)


@dataclass(frozen=True)
class Flaws:
    """The simulated bench's imperfections. Noise densities are one-sided, as data sheets give them."""

    power_drift: float = 0.0  # of the probe light at the detector, as a fraction for each second
    detuning_drift: float = 0.0  # of the coupling laser, Hz/s
    intensity_noise: float = 0.0  # 1/Hz
    detector_noise: float = 0.0  # A^2/Hz
    reference_offset: float = 0.0  # of the signal generator against the LO, as a fraction
    gain_wander: float = 0.0  # rms of the beat alone, as a fraction


class SimulatedBench:
    """`truth` holds when the generators give `levels` (dBm by role). Hold `lock` to read or change it."""

    def __init__(
        self,
        truth: Receiver,
        *,
        clock: Clock,
        levels: Mapping[str, float],
        mounts: Mapping[str, Mount],
        flaws: Flaws,
        room: Surroundings = FREE_SPACE,
        detector_gain: float | None = None,
        seed: int | None = None,
    ) -> None:
        self.truth, self.clock, self.levels, self.flaws = truth, clock, levels, flaws
        self.room, self.wander = room, Wander(flaws.gain_wander, stream(seed, "wander"))
        self.lock = threading.RLock()
        self.generators = {
            "lo": Generator(),
            "signal": Generator(external_reference=not flaws.reference_offset),
        }
        # The coupling light is doubled, so it tunes twice as far as its seed.
        self.lasers = {"probe": Laser(clock, tuning=250e6), "coupling": Laser(clock, tuning=500e6)}
        horns = {"rail": truth.lo, "signal_rail": truth.signal}
        self.stages = {
            role: Stage(clock, mount, math.degrees(horns[role].angle), stream(seed, role))
            for role, mount in mounts.items()
        }
        self.shutter_open = True  # an emulated shutter closes it
        self.detector_gain = detector_gain or _gain_for_about_one_volt(truth)
        self._gain_is_switched = detector_gain is None
        self.random = np.random.default_rng(seed)
        self._glare_until = -math.inf

    @property
    def beat_frequency(self) -> float:
        """Signal minus LO, so it may be negative."""
        signal = self.generators["signal"].frequency * (1 + self.flaws.reference_offset)
        return signal - self.generators["lo"].frequency

    def dazzle(self) -> None:
        """Stray light drives the detector past every range for a moment."""
        self._glare_until = self.clock.now() + GLARE_SECONDS

    def detector(self, time: float) -> tuple[NDArray[np.complex128], float]:
        """The detector's harmonics of the beat in volts, DC first, and its two-sided noise in V^2/Hz."""
        current = _photocurrent(self._receiver(time), self.room)
        light = math.exp(self.flaws.power_drift * time)
        harmonics = current.harmonics * light
        harmonics[1:] *= self.wander.gain(time)
        density = (
            (current.blackbody_density + current.laser_density) * light**2
            + current.detector_density
            + current.shot_density * light
            + (self.flaws.intensity_noise * harmonics[0].real ** 2 + self.flaws.detector_noise) / 2
        )
        gain = self._gain_in_use()
        volts = harmonics * gain
        volts[0] += GLARE_VOLTS * (time < self._glare_until)
        return volts, density * gain**2

    def waveform(self, middle: float, interval: float, count: int) -> NDArray[np.float64]:
        """`count` samples of the detector's voltage around the time `middle`."""
        times = (np.arange(count) - count / 2) * interval
        beat = self.beat_frequency
        phases = math.tau * (beat * times + self.random.random())
        volts = self.random.standard_normal(count)
        swept = max(
            abs(s.horn_angle(middle + times[-1]) - s.horn_angle(middle + times[0]))
            for s in self.stages.values()
        )
        pieces = min(1 + int(swept / SMEAR_STEP), 16)
        for piece in range(pieces):
            part = slice(piece * count // pieces, (piece + 1) * count // pieces)
            harmonics, density = self.detector(middle + float(times[part].mean()))
            noise = math.sqrt(density / interval)
            volts[part] = volts[part] * noise + harmonics[0].real
            for order, harmonic in enumerate(harmonics[1:], start=1):
                # Above half the sample rate it is filtered out; far below the noise it is skipped.
                if order * abs(beat) * interval < 0.5 and abs(harmonic) * math.sqrt(count) > 1e-3 * noise:
                    volts[part] += abs(harmonic) * np.cos(order * phases[part] + np.angle(harmonic))
        return volts

    @property
    def _set_for_a_beat(self) -> bool:
        """False during a laser scan, and while the two generators are compared at one frequency."""
        locked = all(laser.lock_enabled for laser in self.lasers.values())
        return locked and self.generators["signal"].frequency != self.generators["lo"].frequency

    def _gain_in_use(self) -> float:
        """An automatic gain is lowered while no beat is measured, which `tune` reports."""
        if not self._gain_is_switched or (self.generators["lo"].on and self._set_for_a_beat):
            return self.detector_gain
        usual, lowered = automatic_gains(self.truth)
        return self.detector_gain if lowered == usual else lowered

    def _receiver(self, time: float) -> Receiver:
        truth, lo = self.truth, self.generators["lo"]
        if not (self._set_for_a_beat or (lo.on and self.generators["signal"].on)):
            truth = _for_dc_alone(truth)
        drift = DETUNING_STEP * round(self.flaws.detuning_drift * time / DETUNING_STEP)
        tuned = lo.frequency if lo.on else truth.frequency
        return dataclasses.replace(
            truth,
            lo=self._horn("lo", truth.lo, self.stages.get("rail"), time),
            signal=self._horn("signal", truth.signal, self.stages.get("signal_rail"), time),
            probe=self._beam(self.lasers["probe"], truth.probe, 0.0, passes=True),
            coupling=self._beam(self.lasers["coupling"], truth.coupling, drift, passes=self.shutter_open),
            frequency=tuned,
            rf_detuning=truth.rf_detuning + math.tau * (tuned - truth.frequency),
            beat_frequency=self.beat_frequency
            if lo.on and self.generators["signal"].on
            else truth.beat_frequency,
        )

    def _horn(self, role: str, horn: Horn, stage: Stage | None, time: float) -> Horn:
        generator = self.generators[role]
        field = horn.field * 10 ** ((generator.power - self.levels[role]) / 20) if generator.on else 0.0
        angle = math.radians(stage.horn_angle(time)) if stage else horn.angle
        return dataclasses.replace(horn, field=field, angle=angle)

    @staticmethod
    def _beam(laser: Laser, beam: Beam, drift: float, *, passes: bool) -> Beam:
        if not (laser.emitting and passes):
            return dataclasses.replace(beam, power=0.0, rabi=0.0)
        return dataclasses.replace(beam, detuning=beam.detuning + math.tau * (laser.offset + drift))


def _for_dc_alone(truth: Receiver) -> Receiver:
    """Without lag and laser noise, which take most of the time, and move a DC level by parts in a million."""
    return dataclasses.replace(
        truth,
        atoms=dataclasses.replace(truth.atoms, lag=False),
        probe=dataclasses.replace(truth.probe, linewidth=0.0, intensity_noise=0.0),
        coupling=dataclasses.replace(truth.coupling, linewidth=0.0),
    )


@functools.lru_cache(maxsize=4)
def automatic_gains(truth: Receiver) -> tuple[float, float]:
    """In V/A, for the beat and for spectra. The second is lower if the light with RF off overloads it."""
    off = {name: dataclasses.replace(getattr(truth, name), field=0.0) for name in ("lo", "signal")}
    usual, lower = (_gain_for_about_one_volt(each) for each in (truth, dataclasses.replace(truth, **off)))
    return usual, lower if usual > 10 * lower else usual


def _gain_for_about_one_volt(truth: Receiver) -> float:
    """The step of a switchable amplifier, 10 dB apart, that a physicist would choose."""
    level = max(_photocurrent(truth, FREE_SPACE).harmonics[0].real, 1e-30)
    return float(10 ** (math.floor(-2 * math.log10(level)) / 2))
