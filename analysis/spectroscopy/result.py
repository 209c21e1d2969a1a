"""`AtomsFit`: the rates that the spectra give, and what they predict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from labctl.analysis.estimate import Estimate
from labctl.analysis.spectroscopy import findings
from labctl.analysis.spectroscopy.forecast import Forecast, forecast
from labctl.analysis.spectroscopy.model import Setup
from labctl.analysis.spectroscopy.search import best_fit
from labctl.analysis.spectroscopy.solution import Solution
from labctl.analysis.spectrum import Spectrum
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.wording import in_hertz, with_prefix

_LOOSE_DB = 0.5  # of one sigma, beyond which a prediction gets a warning


@dataclass(frozen=True, eq=False, repr=False)
class AtomsFit:
    solution: Solution
    receiver: Receiver  # the bench with the fitted rates
    forecast: Forecast
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()  # what was assumed
    figure: Path | None = None
    bench_file: Path | None = None

    def __repr__(self) -> str:
        return "\n".join(f"{name:<24} {text}" for name, text in self.rows())

    @property
    def simulated(self) -> bool:
        return self.solution.model.setup.simulated

    @property
    def parameters(self) -> dict[str, Estimate]:
        return findings.parameters(self.solution)

    @property
    def undetermined(self) -> list[str]:
        return [key for key, estimate in self.parameters.items() if estimate.value is None]

    @property
    def fields(self) -> list[tuple[Spectrum, Estimate]]:
        """Each spectrum with RF on, and its peak field in V/m as the mean along the cell."""
        solution, found = self.solution, []
        for index, each in enumerate(solution.model.spectra):
            if each.level.on:
                field = solution.model.rf_rabi(solution.values, index) / self.receiver.rabi_per_field
                sigma = solution.sigma({f"level {index}": 1, "rf": each.level.amplitude > 0})
                found.append((each, Estimate(field, field * sigma)))
        return found

    @property
    def field_per_root_milliwatt(self) -> Estimate:
        """It is known where the levels are in dBm."""
        if all(each.level.dbm is None for each in self.solution.model.spectra):
            return Estimate(None)
        value = math.exp(self.solution.values["rf"]) / self.receiver.rabi_per_field
        return Estimate(value, value * self.solution.sigma({"rf": 1}))

    @property
    def best_level(self) -> Estimate:
        """The generator's level in dBm that gives the best LO field."""
        if (per_root := self.field_per_root_milliwatt.value) is None:
            return Estimate(None)
        level = 20 * math.log10(self.forecast.best.field / per_root)
        return Estimate(level, 20 / math.log(10) * self.forecast.level_sigma)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields of `labctl atoms --json`, with the unit in each key."""
        solution, ahead = self.solution, self.forecast
        return {
            "best_lo_field_v_per_m": ahead.field.to_dict(),
            "slope_per_v_per_m": ahead.slope.to_dict(),
            "best_lo_level_dbm": self.best_level.to_dict(),
            "bandwidth_hz": ahead.bandwidth,
            "lo_maxima": ahead.maxima.to_dict()["lo_maxima"],
            "fields_v_per_m": [field.to_dict() for _, field in self.fields],
            "levels_dbm": [each.level.dbm for each, _ in self.fields],
            "field_v_per_m_per_sqrt_mw": self.field_per_root_milliwatt.to_dict(),
            "parameters": {key: estimate.to_dict() for key, estimate in self.parameters.items()},
            "undetermined": self.undetermined,
            "laser": solution.model.setup.laser,
            "depletion": solution.model.depletion,
            "residual_over_height": solution.rms,
            "error_inflation": solution.inflation,
            "warnings": list(self.warnings),
            "notes": list(self.notes),
            "simulated": self.simulated,
            "figure": self.figure and str(self.figure),
            "bench_file": self.bench_file and str(self.bench_file),
        }

    def rows(self) -> list[tuple[str, str]]:
        found, ahead, solution = self.parameters, self.forecast, self.solution

        def shown(estimate: Estimate, factor: float, unit: str) -> str:
            return str(estimate.scaled(factor)) + f" {unit}" * (estimate.value is not None)

        rows = [
            ("Beams", "Gaussian; Rabi frequencies on the axis" if self.receiver.probe.diameter else "flat")
        ]
        for key, rate in findings.rates(solution).items():
            name, unit, size = findings.RATE_NAMES[key]
            limit = ((rate.value or 0) + 2 * (rate.sigma or 0)) / size
            bounded = key.endswith("dephasing_hz") and limit * size < (found["total_dephasing_hz"].value or 0)
            below = f"; below about {float(f'{limit:.2g}'):g} {unit}" * bounded
            rows.append((name, shown(found[key], 1 / size, unit) + below * (found[key].value is None)))
        if "field_spread" in found:
            rows.append(("Uneven RF field", shown(found["field_spread"], 100, "% rms")))
        if "sublevel_share" in found:
            rows.append(("Share of m_J = 3/2", shown(found["sublevel_share"], 100, "%")))
        rows += [(f"Field, {each.label}", shown(field, 1e3, "mV/m")) for each, field in self.fields]
        at_level = "" if self.best_level.value is None else f", at {self.best_level} dBm"
        rows += [
            ("Residuals", f"{100 * solution.rms:.2g} % of the line's height, in {solution.points} points"),
            ("Best LO field", shown(ahead.field, 1e3, "mV/m") + at_level),
            ("Slope there", shown(ahead.slope, 1, "of the transmission per V/m")),
        ]
        return rows + ([("Bandwidth there", in_hertz(ahead.bandwidth))] if ahead.bandwidth else [])


def fit_spectra(spectra: Sequence[Spectrum], setup: Setup) -> AtomsFit:
    solution = best_fit(spectra, setup)
    findings.require_sense(solution)
    receiver = solution.model.receiver(solution.values)
    if (detuning := findings.rf_detuning(solution)) is not None:
        receiver = replace(receiver, rf_detuning=math.tau * detuning)
    ahead, warnings, notes = forecast(solution, receiver), list(findings.warnings(solution)), []
    if not setup.simulated:
        warnings += findings.slow_transit(solution)
    loosest = max(abs((each.sigma or 0) / (each.value or 1)) for each in (ahead.field, ahead.slope))
    if (decibels := 20 * math.log10(1 + loosest)) > _LOOSE_DB:
        scale = " Give --full and --dark, or for a run detector.gain: they fix the transmission's scale." * (
            setup.full is None
        )
        warnings.append(
            f"The spectra fix the best LO field and its slope only to {decibels:.1f} dB. Average more, or "
            f"add a level near {with_prefix(ahead.best.field, 'V/m')}.{scale}"
        )
    found = findings.parameters(solution)
    if open_rates := [
        name.lower() for key, (name, *_) in findings.RATE_NAMES.items() if found[key].value is None
    ]:
        notes.append(
            f"The spectra do not determine: {', '.join(open_rates)}. The predictions' error bars allow for "
            "that."
        )
    if not setup.laser_is_known:
        notes.append("Took the coupling laser as the scanned one. If it was the probe, give --laser probe.")
    if not solution.model.depletion:
        notes.append(
            "The spectra fit better as if the probe did not fade along the cell, so depletion is off."
        )
    return AtomsFit(solution, receiver, ahead, tuple(warnings), tuple(notes))
