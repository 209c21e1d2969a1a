"""Finds responsivity, noise floor, sensitivity and compression from the beat against signal level."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.theory.arrays import Floats
from labctl.analysis.tuning.beat_levels import amplitudes, beam_warnings, is_clear, require_beat
from labctl.analysis.tuning.tune_readings import NoResult, Readings, of_stage, root_milliwatts

COMPRESSION_DB = 1.0
_LEVEL_ERROR = 0.003  # no point counts as better than this, so that the strongest do not set the slope alone
_DB = 20 / math.log(10)


@dataclass(frozen=True, eq=False)
class Response:
    """The points that show the beat, by rising level."""

    levels: Floats
    departures_db: Floats  # from the line through the weak points
    sigmas_db: Floats
    slope: Estimate  # volts for each sqrt(mW)
    first_beyond: int | None  # the first point that is clearly 1 dB off that line


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Fields are peak values. Where the signal's path is not calibrated, those in V/m have no sigma."""

    sensitivity: Estimate  # V/m/sqrt(Hz): the field that gives an SNR of 1 in a second
    responsivity: Estimate  # V for each V/m
    noise: Estimate  # V/sqrt(Hz), one-sided
    compression_level: Estimate  # dBm; unknown where none was reached
    compression_field: Estimate
    field: Estimate  # V/m per sqrt(mW)
    lo_level: float
    angle: float
    warnings: tuple[str, ...]
    response: Response
    averages: int
    readings: Readings

    @property
    def linear_up_to(self) -> float:
        level = self.compression_level.value
        return float(self.response.levels[-1]) if level is None else level

    def to_dict(self) -> dict[str, Any]:
        """Return the sensitivity, responsivity, noise floor and compression point, with units in the keys."""
        return {
            "sensitivity_nv_per_cm_per_sqrt_hz": self.sensitivity.scaled(1e7).to_dict(),
            "responsivity_v_per_v_per_m": self.responsivity.to_dict(),
            "noise_v_per_sqrt_hz": self.noise.to_dict(),
            "compression_dbm": self.compression_level.to_dict(),
            "compression_v_per_m": self.compression_field.to_dict(),
            "linear_up_to_dbm": self.linear_up_to,
            "field_calibrated": self.field.sigma is not None,
            "lo_level_dbm": self.lo_level,
            "lo_angle_deg": self.angle,
        }

    def rows(self) -> list[tuple[str, str]]:
        def text(estimate: Estimate, factor: float, unit: str) -> str:
            if self.field.sigma is None:
                return f"{(estimate.value or 0) * factor:.3g} {unit}, by the bench file's signal.field"
            return f"{estimate.scaled(factor)} {unit}"

        compression = f"not reached up to {self.linear_up_to:g} dBm"
        if self.compression_level.value is not None:
            compression = f"{self.compression_level} dBm, {text(self.compression_field, 1e3, 'mV/m')}"
        return [
            ("Sensitivity", f"{text(self.sensitivity, 1e7, 'nV/cm/sqrt(Hz)')}, LO at {self.lo_level:g} dBm"),
            ("Responsivity", text(self.responsivity, 1, "V per V/m")),
            ("Noise floor", f"{self.noise.scaled(1e9)} nV/sqrt(Hz)"),
            ("1 dB compression", compression),
        ]


def response(readings: Readings, averages: int) -> Response:
    rows = np.sort(require_beat(readings, "ladder", averages), order="signal_level_dbm")
    # From above the last point that is lost in noise, or those that read high by chance would count alone.
    clear = is_clear(rows, averages)
    strongest = int(rows["amplitude"].argmax())
    rows = rows[max(np.flatnonzero(~clear[:strongest]), default=-1) + 1 :]
    levels, heights = rows["signal_level_dbm"], np.maximum(amplitudes(rows, averages), rows["sigma"])
    gains = heights / root_milliwatts(levels)
    errors = np.hypot(rows["sigma"] / heights, _LEVEL_ERROR)

    linear = len(rows)
    for index in range(1, len(rows)):
        weights = errors[:index] ** -2
        off = abs(math.log(gains[index] / np.average(gains[:index], weights=weights)))
        if off > max(COMPRESSION_DB / 4 / _DB, 4 * math.hypot(errors[index], weights.sum() ** -0.5)):
            linear = index
            break
    # The first departure of any smooth response goes as the power, and is fitted along.
    powers = 10 ** ((levels[:linear] - levels[linear - 1]) / 10)
    sigmas = (errors * gains)[:linear]
    design = np.vander(powers, 2 if linear > 3 else 1, increasing=True) / sigmas[:, None]
    fitted = np.linalg.lstsq(design, gains[:linear] / sigmas)[0]
    misfit = ((design @ fitted - gains[:linear] / sigmas) ** 2).sum() / max(linear - len(fitted), 1)
    slope = float(fitted[0])
    sigma = math.sqrt(max(misfit, 1) * np.linalg.inv(design.T @ design)[0, 0])
    departures, sigmas_db = _DB * np.log(gains / slope), _DB * np.hypot(errors, sigma / slope)
    beyond = np.flatnonzero((np.abs(departures) > np.maximum(COMPRESSION_DB, 4 * sigmas_db))[linear:])
    first = linear + int(beyond[0]) if beyond.size else None
    return Response(levels, departures, sigmas_db, Estimate(slope, sigma), first)


def _compression(curve: Response) -> Estimate:
    if (after := curve.first_beyond) is None:
        return Estimate(None)
    pair = slice(after - 1, after + 1)
    levels, sizes = curve.levels[pair], curve.departures_db[pair] * np.sign(curve.departures_db[after])
    by_level = float(np.interp(COMPRESSION_DB, sizes, levels))
    by_power = 10 * math.log10(np.interp(COMPRESSION_DB, sizes, 10 ** (levels / 10)))
    noise = curve.sigmas_db[pair].max() * np.ptp(levels) / np.ptp(sizes)
    return Estimate(by_power, math.hypot(noise, by_power - by_level))


def analyse_sensitivity(readings: Readings, averages: int, window: float, field: Estimate) -> Sensitivity:
    """`field` is the signal's, in V/m per sqrt(mW); without a sigma it is only believed."""
    curve, floor = response(readings, averages), of_stage(readings, "floor")
    if len(curve.levels) < 3 or len(floor) < 3:
        raise NoResult(
            "The beat shows at fewer than three signal levels. Raise instruments.digitizer.window, "
            "or instruments.signal.max_power if that is safe."
        )
    assert field.value and curve.slope.value and curve.slope.sigma
    variances = floor["sigma"] ** 2
    # One quadrature has the variance 2N/T.
    noise = math.sqrt(variances.mean() * window * averages)
    noise_error = float(variances.std(ddof=1) / variances.mean()) / math.sqrt(len(floor)) / 2
    slope_error = curve.slope.sigma / curve.slope.value

    def in_field(value: float, *errors: float) -> Estimate:
        assert field.value
        if field.sigma is None:
            return Estimate(value)
        return Estimate(value, value * math.hypot(field.sigma / field.value, *errors))

    angle = float(np.median(floor["lo_angle"]))
    level, compression_field, warnings = _compression(curve), Estimate(None), beam_warnings(readings, angle)
    if level.value is not None and curve.first_beyond:
        compression_field = in_field(field.value * root_milliwatts(level.value), (level.sigma or 0) / _DB)
        if curve.departures_db[curve.first_beyond] > 0:
            warnings.append(
                "At the compression point the beat is 1 dB above the straight line, not below it."
            )
    if field.sigma is None:
        warnings.append("The signal's field is the bench file's, since no calibration has measured it.")
    excess = float((floor["amplitude"] ** 2).mean() / (2 * averages * variances.mean()))
    if excess > 1 + 5 / math.sqrt(len(floor) * averages):
        warnings.append(
            f"With the signal off, the beat's frequency has {10 * math.log10(excess):.1f} dB more power than "
            "the noise beside it, which the sensitivity leaves out. Look for pickup or leakage."
        )
    responsivity = curve.slope.value / field.value
    return Sensitivity(
        in_field(noise / responsivity, noise_error, slope_error),
        in_field(responsivity, slope_error),
        Estimate(noise, noise * noise_error),
        level,
        compression_field,
        field,
        float(floor["lo_level_dbm"][0]),
        angle,
        tuple(warnings),
        curve,
        averages,
        readings,
    )
