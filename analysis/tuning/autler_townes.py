"""Calibrates the mean LO field along the cell from the Autler-Townes splitting at several levels."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.theory.constants import HBAR
from labctl.analysis.theory.receiver import Atoms
from labctl.analysis.tuning.eit import axis_of, axis_warnings, wavelength_factor
from labctl.analysis.tuning.field_errors import Sublevels
from labctl.analysis.tuning.spectra import UNRESOLVED, Doublet, Line, doublets, find_line
from labctl.analysis.tuning.tune_readings import NoResult, Readings, root_milliwatts, scans

_OFF_RESONANCE = 0.25  # of the line's width


@dataclass(frozen=True, eq=False)
class AutlerTownes:
    """`field` is the peak field's mean along the cell, in V/m for each sqrt(mW) of the generator.

    `budget` has its relative errors by cause.
    """

    field: Estimate
    budget: dict[str, float]
    left_out: tuple[float, ...]  # dBm
    warnings: tuple[str, ...]
    hertz_per_volt: float  # of Rabi frequency
    hertz_per_field: float
    doublets: tuple[Doublet, ...]
    line: Line
    readings: Readings

    @property
    def angle(self) -> float:
        """Of the LO's horn, in degrees. Glass lets less of the field in at a slant."""
        return float(np.median(self.readings["lo_angle"]))

    def to_dict(self) -> dict[str, Any]:
        """Return the LO field calibration and the Rabi frequencies behind it, with units in the keys."""
        scale = self.hertz_per_volt
        return {
            "field_v_per_m_per_sqrt_mw": self.field.to_dict(),
            "field_is": "the mean along the cell",
            "horn_angle_deg": self.angle,
            "relative_errors": self.budget,
            "levels_dbm": [doublet.level for doublet in self.doublets],
            "rabi_hz": [Estimate(d.rabi(self.line), d.sigma).scaled(scale).to_dict() for d in self.doublets],
            "unresolved_levels_dbm": list(self.left_out),
        }

    def rows(self) -> list[tuple[str, str]]:
        levels = sorted(doublet.level for doublet in self.doublets)
        used = f"{len(levels)} from {levels[0]:g} to {levels[-1]:g} dBm, {len(self.left_out)} unresolved"
        cell, sublevels = self.budget["uneven_field"], self.budget["zeeman_sublevels"]
        rest = math.sqrt(max(sum(error**2 for error in self.budget.values()) - cell**2 - sublevels**2, 0))
        causes = f"glass and echoes {cell:.1%}, Zeeman sublevels {sublevels:.1%}, the measurement {rest:.1%}"
        return [
            ("LO field", f"{self.field.scaled(1e3)} mV/m per sqrt(mW), the mean along the cell"),
            ("Its error", causes.replace("%", " %")),
            ("Splittings", f"{used}, with the horn at {self.angle:z.1f} deg"),
        ]


def analyse_autler_townes(
    readings: Readings,
    atoms: Atoms,
    laser: str,
    tuning: float | None,
    *,
    uneven: float = 0.0,
    sublevels: Sublevels | None = None,
) -> AutlerTownes:
    """`uneven` is the relative error from the field's ripple along the cell."""
    line = find_line(readings)
    # The first scan at a level may have been a coarse one.
    used = list({doublet.level: doublet for doublet in doublets(readings, "doublet", line)}.values())
    if not used:
        raise NoResult(UNRESOLVED)
    axis = axis_of(readings, line, wavelength_factor(atoms, laser), tuning)
    rabis = np.array([doublet.rabi(line) for doublet in used])
    if not rabis.all():
        raise NoResult("The doublet lies beside the EIT line. Check lo.frequency, and the laser's drift.")
    ratios = rabis / root_milliwatts(np.array([doublet.level for doublet in used]))
    scatter = np.array([doublet.sigma * doublet.splitting for doublet in used]) / rabis**2
    pulling = np.array([doublet.pulling(line) for doublet in used])
    drift = np.array([axis.drift * np.ptp(doublet.rows["clock"]) / 2 for doublet in used]) / rabis
    variances = scatter**2 + pulling**2
    weights = 1 / variances / (1 / variances).sum()
    ratio = float(weights @ ratios)
    departures = ratios / ratio - 1
    shifts = [sublevels.shift(d.splitting / line.peak.width) if sublevels else 0.0 for d in used]
    budget = {
        "noise": float(np.linalg.norm(weights * scatter)),
        "spread_of_levels": math.sqrt(weights @ departures**2),
        # It is of one sign at all levels, and in the axis, where it mostly cancels that of the splitting.
        "splitting_against_rabi": max(float(weights @ pulling), axis.pulling),
        "frequency_axis": axis.scatter,
        "laser_drift": float(weights @ drift),
        "uneven_field": uneven,
        # Optical pumping and stray fields change their share, so the shift is allowed for and not taken out.
        "zeeman_sublevels": abs(float(weights @ shifts)),
    }
    hertz_per_field = atoms.rf_dipole / HBAR / math.tau
    field = ratio * axis.hertz_per_volt / hertz_per_field

    warnings = axis_warnings(atoms, laser, tuning)
    if len(used) < 3:
        warnings.append(
            "Fewer than three levels split the line clearly, so the field's rise with the level is not "
            "tested. Raise instruments.lo.max_power if that is safe."
        )
    elif (np.abs(departures) > 4 * np.sqrt(variances) + 0.01).any():
        warnings.append(
            "The splitting is not proportional to the generator's amplitude, so the field at low levels may "
            "be wrong by more than its error bar. Check for an amplifier that compresses."
        )
    if sublevels and sublevels.share > 0.5:
        warnings.append(
            f"With these states {100 * sublevels.share:.0f} % of the line goes through m_J = 3/2, which "
            f"splits {sublevels.ratio:.2g} times as far as the m_J = 1/2 of atoms.rf_dipole. For a precise "
            "field, calibrate on a line to S1/2 or D5/2."
        )
    beside = 2 * abs(weights @ [doublet.middle for doublet in used] - line.peak.position)
    if beside > _OFF_RESONANCE * line.peak.width:
        warnings.append(
            f"The LO is about {beside * axis.hertz_per_volt / 1e6:.2g} MHz from the RF transition, or the "
            "laser drifted. The field allows for the former. Check lo.frequency."
        )
    tried = {float(rows["lo_level_dbm"][0]) for rows in scans(readings, "doublet")}
    return AutlerTownes(
        Estimate(field, field * math.hypot(*budget.values())),
        budget,
        tuple(sorted(tried - {doublet.level for doublet in used})),
        tuple(warnings),
        axis.hertz_per_volt,
        hertz_per_field,
        tuple(used),
        line,
        readings,
    )
