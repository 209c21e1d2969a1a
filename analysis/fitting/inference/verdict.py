"""Decides whether the data are consistent with the theory, and writes the warnings."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np

from labctl.analysis.fitting.inference.effects import (
    BACKGROUND,
    DRIFT,
    GAIN_NOISE,
    NEAR_FIELD,
    NEAR_SIGNAL,
    RAIL_ZERO,
    REFLECTION,
    TAPER,
    Effect,
)
from labctl.analysis.fitting.inference.estimates import Estimates
from labctl.analysis.fitting.inference.study import CLEAR_EVIDENCE, Study
from labctl.analysis.fitting.model.aperture_shape import MOST_SEGMENTS, Aperture
from labctl.analysis.fitting.room.surroundings import JITTERS, WANDERS
from labctl.analysis.fitting.solver.goodness import FEWEST_FOR_STRUCTURE, Goodness
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.response.aperture import squint

Verdict = Literal["consistent", "inconsistent", "inconclusive"]

_NOMINAL_SIGMAS = 3.5
_MANY_OUTLIERS = 0.05
_NEAR_FIELD_NOTE = (
    "The fit includes it. That distance holds only if the other horn is as far as the fit was told."
)
_RAIL_ERROR_DEG = 3.0
_STATED_ROOM_DB = 8.0
_LISTED = 8


def judge(study: Study, goodness: Goodness, estimates: Estimates) -> tuple[Verdict, list[str]]:
    """The verdict and its reasons."""
    if study.mistake:
        return "inconsistent", [study.mistake]
    against = [_describe(effect, study, estimates) for effect in study.found if effect.aperture]
    doubts = list(estimates.doubts)
    if study.no_cell:
        against.append(
            "A Gaussian beam, without nulls or sidelobes, fits clearly better than any model of a cell, "
            "so no length is given."
        )
    elif study.misfit:
        against = [f"A guess, as the fit stays poor: {line}" for line in against]
    if study.misfit and study.enough:
        scatter = f"are {math.sqrt(goodness.dispersion):.2g} times their error bars"
        faults = [scatter] * goodness.too_large + ["are not random from angle to angle"] * goodness.structured
        outcome = (
            "The misfit is too large for any value to be given."
            if study.hopeless
            else "The error bars take that for stray paths, but the values may be off by more."
        )
        if study.room and (tolerance := study.surroundings.tolerance_db) is not None:
            faults[-1] += f". A room within the --tolerance of {tolerance:g} dB cannot cause that"
        against.append(
            f"No model describes the readings: the residuals {' and '.join(faults)}. {outcome} "
            "Check the frequency and the number of segments, and look for reflections."
        )
    if study.quick:
        doubts.append("A quick fit tries no rival models.")
    elif not doubts and not against:
        if study.lead_over_gaussian < CLEAR_EVIDENCE:
            doubts.append(
                "The readings show no nulls or sidelobes that would tell the theory from a Gaussian beam. "
                "Average longer, or sweep wider."
            )
        elif goodness.structure_p is None or study.readings.distinct.sum() < FEWEST_FOR_STRUCTURE:
            doubts.append("Too few angles to test the theory. Measure at more.")
        elif 1 - study.best.problem.used.mean() > _MANY_OUTLIERS:
            doubts.append("Too many readings are outliers for the rest to vouch for the theory.")
    if against and estimates.resolved:
        return "inconsistent", against + estimates.doubts
    return ("inconclusive", doubts + against) if doubts or against else ("consistent", [])


def remarks(study: Study, estimates: Estimates, nominal: Receiver | None) -> Iterator[str]:
    """Return the warnings that do not affect the verdict."""
    readings, layout, best = study.readings, study.layout, study.best
    yield from estimates.remarks
    yield from (_describe(effect, study, estimates) for effect in study.found if not effect.aperture)
    for rival in study.runners_up:
        yield (
            f'The model "{rival.effect.name}" fits about as well as "{rival.winner.name}". '
            "The error bars of angles and sizes allow for both."
        )
    if readings.left_out:
        yield f"Left out {_readings(readings.left_out)}: flagged, clipped or missing."
    if (outliers := np.degrees(readings.angle[~best.problem.used])).size:
        listed = ", ".join(f"{angle:.4g}" for angle in outliers[:_LISTED]) + ", ..." * (
            outliers.size > _LISTED
        )
        yield f"Set aside {_readings(outliers.size)} far from the fit, at {listed} deg."
    if readings.sigma is not None and best.free[layout.index("noise")] and study.enough:
        share = math.exp(best.x[layout.slots["noise"]].mean())
        yield (
            f"The readings scatter {share:.2g} times as much as their uncertainties say. "
            "The error bars follow the uncertainties."
        )
    if readings.quantity == "amplitude" and (readings.value < 0).any():
        yield "Some amplitudes are negative. They were taken as one quadrature, and their sign was dropped."
    if np.cos(readings.angle + best.coordinate("rail_zero")).min() < -1e-9:
        yield (
            "The sweep passes +/-90 deg. A cell cannot tell an angle from 180 deg minus it, "
            "so fitted angles are given within +/-90 deg. Angles count from the cell's normal: "
            "if the rail reads 90 deg there, give --fix rail_zero=-90."
        )
    yield from _against_stated_room(study)
    if study.rejected_geometry:
        yield "Plane waves fit better than the bench's horn distances and atoms, and were used. Check those."
    if layout.segments > MOST_SEGMENTS:
        yield f"With more than {MOST_SEGMENTS} segments, only plane waves are fitted."
    if nominal is not None:
        yield from _against_nominal(study, estimates, nominal)
        yield from _turned_by_lag(study, estimates, nominal)


def nominal_values(study: Study, nominal: Receiver) -> dict[str, float]:
    layout = study.layout
    values = {"length": nominal.cell.length}
    if layout.segments > 1:
        values["pitch"] = nominal.cell.pitch
    if layout.sweeps[layout.index("angle")] is None:
        horn = nominal.signal if study.readings.swept == "lo" else nominal.lo
        values["angle"] = math.degrees(math.asin(math.sin(horn.angle)))
    return {layout.names[layout.index(kind)]: value for kind, value in values.items()}


def _against_stated_room(study: Study) -> Iterator[str]:
    if study.room is None or study.mistake:
        return
    stated, strays = study.surroundings, study.room.stray_paths
    if stated.stray_paths_db is not None:
        above = strays.db - stated.stray_paths_db
        if above < -_STATED_ROOM_DB or (above > _STATED_ROOM_DB and not strays.is_limit):
            yield (
                f"The readings show stray paths {'below' if strays.is_limit else 'of about'} "
                f"{strays.db:.0f} dB, and room.stray_paths says {stated.stray_paths_db:g} dB. "
                "The error bars follow the readings."
            )
    for key, level, most, text in (
        ("gain_wander", stated.gain_wander, WANDERS[-1], f"{100 * WANDERS[-1]:g} %"),
        ("angle_jitter", stated.angle_jitter, JITTERS[-1], f"{math.degrees(JITTERS[-1]):g} deg"),
    ):
        if level and level > most:
            yield f"room.{key} is above {text}, the most that the fit assumes. Error bars may be too small."


def _against_nominal(study: Study, estimates: Estimates, nominal: Receiver) -> Iterator[str]:
    layout = study.layout
    for name, believed in nominal_values(study, nominal).items():
        fitted, index = estimates.parameters[name], layout.names.index(name)
        if fitted.value is None or not fitted.sigma:
            continue
        if abs(fitted.value - believed) > _NOMINAL_SIGMAS * fitted.sigma:
            label, unit = layout.label(index), layout.units[index]
            hint = " The error bar leaves out the rail's zero and backlash: see --zero-sigma."
            hint *= unit == "deg" and not layout.zero_sigma and abs(fitted.value - believed) < _RAIL_ERROR_DEG
            yield f"The fitted {label}, {fitted} {unit}, is not the bench's {believed:.6g} {unit}.{hint}"


def _turned_by_lag(study: Study, estimates: Estimates, nominal: Receiver) -> Iterator[str]:
    sigma = estimates.parameters[study.layout.names[study.layout.index("angle")]].sigma
    if study.geometry.bench is None or not sigma:
        return
    if (turn := abs(math.degrees(squint(nominal)))) > 2 * sigma:
        yield (
            f"The atoms' lag turns the beam by {turn:.2g} deg, and the fit has taken that out. It rests on "
            "the bench's density and rates, whose errors the angle's error bar leaves out. Measure them with "
            "`labctl atoms`, or lower signal.beat_frequency."
        )


def _describe(effect: Effect, study: Study, estimates: Estimates) -> str:
    layout, shape = study.layout, study.best.problem.shape
    index = layout.index(effect.kinds[0])
    fitted = estimates.parameters[layout.names[index]]
    size = f"{fitted} {layout.units[index]}".rstrip() if fitted.value is not None else str(fitted)
    source = shape.reflection if isinstance(shape, Aperture) else None
    echo = {
        "signal": "of the signal",
        "lo": "of the LO",
        "mirror": "of the LO from its mirror angle",
        None: "",
    }[source]
    return {
        NEAR_FIELD: f"The sweep is in the near field (LO horn's distance: {size}). {_NEAR_FIELD_NOTE}",
        NEAR_SIGNAL: f"The sweep is in the near field (signal horn's distance: {size}). {_NEAR_FIELD_NOTE}",
        TAPER: "The cell does not respond evenly along its length. The fit includes a taper.",
        REFLECTION: f"There is a reflection, most likely {echo} (field ratio: {size}). The fit includes it.",
        DRIFT: f"The gain drifts from the first reading to the last (share: {size}). The fit includes that.",
        RAIL_ZERO: f"The rail's zero seems off the cell's normal (by {size}). The angles allow for that.",
        BACKGROUND: "The readings have a floor above one capture's noise. The fit includes it.",
        GAIN_NOISE: f"Part of the noise grows with the signal (share: {size}). The fit allows for it.",
    }[effect]


def _readings(count: int) -> str:
    return f"{count} reading{'s' * (count != 1)}"
