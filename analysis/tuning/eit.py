"""Measures the EIT line's width, and the offset of the laser's lock point from its centre."""

import math
from dataclasses import dataclass
from typing import Any

from labctl.analysis.estimate import Estimate
from labctl.analysis.theory.receiver import Atoms
from labctl.analysis.tuning.spectra import Axis, Line, find_axis, find_line
from labctl.analysis.tuning.tune_readings import NoResult, Readings, light, of_stage

_INTERPOLATION = 0.005  # of the width, from joining the points with straight lines
_JUMP = 0.1  # of the line's height: a greater change on opening the lock is reported
_OFF_LINE = 0.25  # of the line's width


@dataclass(frozen=True, eq=False)
class EitSpectrum:
    """Hertz are those of the scanned light. Without a frequency axis only the volts are known."""

    laser: str
    width_v: Estimate
    lock_offset_v: Estimate  # the lock point less the line's centre
    tuning: Estimate  # Hz/V
    warnings: tuple[str, ...]
    line: Line
    readings: Readings

    @property
    def width(self) -> Estimate:
        return self._in_hertz(self.width_v, abs(self.tuning.value or 0))

    @property
    def lock_offset(self) -> Estimate:
        return self._in_hertz(self.lock_offset_v, self.tuning.value or 0)

    def _in_hertz(self, volts: Estimate, factor: float) -> Estimate:
        if not factor or volts.value is None:
            return Estimate(None)
        sigma = math.hypot(factor * (volts.sigma or 0), volts.value * (self.tuning.sigma or 0))
        return Estimate(volts.value * factor, sigma)

    def to_dict(self) -> dict[str, Any]:
        """Return the EIT line's centre, width and height, and the tuning rate, with units in the keys."""
        return {
            "laser": self.laser,
            "tuning_hz_per_v": self.tuning.to_dict(),
            "centre_hz": self.lock_offset.scaled(-1).to_dict(),
            "lock_offset_hz": self.lock_offset.to_dict(),
            "lock_offset_v": self.lock_offset_v.to_dict(),
            "width_hz": self.width.to_dict(),
            "width_v": self.width_v.to_dict(),
            "height_v": self.line.peak.height,
            "baseline_v": self.line.baseline,
        }

    def rows(self) -> list[tuple[str, str]]:
        def both(hertz: Estimate, volts: Estimate) -> str:
            piezo = f"{volts.scaled(1e3)} mV of the piezo"
            return piezo if hertz.value is None else f"{hertz.scaled(1e-6)} MHz ({piezo})"

        known = self.tuning.value is not None
        return [
            ("EIT width", both(self.width, self.width_v)),
            ("Lock point - line", both(self.lock_offset, self.lock_offset_v)),
            (f"Tuning, {self.laser}", f"{self.tuning.scaled(1e-6)}{' MHz/V' * known}"),
        ]


def wavelength_factor(atoms: Atoms, laser: str) -> float:
    """The RF Rabi frequency over the splitting. In a warm vapor a scanned probe sees the doublet shrunk."""
    return atoms.probe_wavelength / atoms.coupling_wavelength if laser == "probe" else 1.0


def axis_of(readings: Readings, line: Line, factor: float, tuning: float | None) -> Axis:
    return find_axis(readings, line) if tuning is None else Axis(abs(tuning) * factor, 0.0)


def axis_warnings(atoms: Atoms, laser: str, tuning: float | None) -> list[str]:
    warnings = [] if tuning is None else ["The error bars take --tuning as exact."]
    if laser == "probe" and atoms.model == "paper":
        warnings.append(
            'A probe scan is read as that of a warm vapor. "paper" atoms rest, so theirs reads wrong.'
        )
    return warnings


def analyse_eit(readings: Readings, atoms: Atoms, laser: str, tuning: float | None) -> EitSpectrum:
    line, factor = find_line(readings), wavelength_factor(atoms, laser)
    peak, warnings, drift = line.peak, axis_warnings(atoms, laser, tuning), 0.0
    try:
        axis = axis_of(readings, line, factor, tuning)
        value, drift = axis.hertz_per_volt / factor, axis.drift
        scale = (
            Estimate(tuning) if tuning else Estimate(value, value * math.hypot(axis.scatter, axis.pulling))
        )
    except NoResult as reason:
        scale = Estimate(None)
        warnings.append(f"The spectrum has no frequency axis. {reason}")
    times = of_stage(readings, "line")["clock"]
    flanks = math.hypot(math.sqrt(2) * line.noise, line.baseline_sigma) / peak.steepness
    width_sigma = math.hypot(flanks, _INTERPOLATION * peak.width, drift * (times[-1] - times[0]) / 2)

    # The piezo's setting stands for the lock point only if opening the lock leaves the light as it was.
    search = of_stage(readings, "search")
    jump = abs(
        light(search)[abs(search["piezo_offset_v"]).argmin()] - light(of_stage(readings, "rest")).mean()
    )
    offset_sigma = math.hypot(peak.sigma, jump / peak.steepness, drift * (times[-1] - search["clock"][0]))
    if jump > _JUMP * peak.height + 3 * line.noise:
        offset = Estimate(None)
        warnings.append(f"The {laser} laser jumped when its lock was opened, so the lock point is not known.")
    else:
        offset = Estimate(-peak.position, offset_sigma)
        if abs(peak.position) > _OFF_LINE * peak.width + 2 * offset_sigma:
            warnings.append(
                f"The {laser} laser is locked {abs(peak.position) / peak.width:.2g} line widths from the EIT "
                f"line, which lies at {1e3 * peak.position:+.3g} mV of its piezo. "
                "If you move the lock, tune again."
            )
    return EitSpectrum(
        laser, Estimate(peak.width, width_sigma), offset, scale, tuple(warnings), line, readings
    )
