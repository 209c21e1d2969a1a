"""Turns a sweep's events into columns with units, patterns for the fit, and the predicted curve."""

import dataclasses
import math
from collections import ChainMap
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.drift import follow_drift
from labctl.analysis.errors import InputError
from labctl.analysis.estimate import Estimate
from labctl.analysis.pattern import Pattern
from labctl.runs.reader import RunReader

Columns = dict[str, NDArray[Any]]
# The column and the unit of each of a run's `fields`.
COLUMNS = {
    "lo_angle": ("lo_angle_deg", "deg"),
    "amplitude": ("amplitude_v", "V"),
    "sigma": ("sigma_v", "V"),
    "snr": ("snr_db", "dB"),
    "dc": ("dc_v", "V"),
    "dc_sigma": ("dc_sigma_v", "V"),
    "frequency": ("beat_frequency_hz", "Hz"),
    "time": ("time_s", "s"),
    "signal_angle": ("signal_horn_deg", "deg"),
}
BENCH_FAULT = "bench_fault"  # `guarded` adds this reading to the events of stock plans
GAIN_CHANGE_SIGMAS = 4
LIGHT_TOLERANCE = 0.05


def readings(run: RunReader, stream: str = "primary") -> Columns:
    """A stream as it was measured, under names that do not depend on the devices."""
    table, fields = run.table(stream), run.record.fields or {}
    if not table:
        raise InputError(f"{run.folder} has no points. If it was cut short, go on with `labctl resume`.")
    if not {fields.get("amplitude"), "point", "fault"} <= table.keys():
        raise InputError(f"{run.folder} was not taken with a plan of labctl. Export its .jsonl instead.")
    named = {
        column: table[fields[name]] for name, (column, _) in COLUMNS.items() if fields.get(name, "") in table
    }
    count = len(table["point"])
    flagged = (table["fault"] != "") | ~np.isfinite(named["amplitude_v"])
    flagged |= table.get(fields.get("clipped", ""), np.zeros(count)).astype(bool)
    return named | {
        "averages": np.full(count, _averages(run)),
        "flagged": flagged,
        "simulated": np.full(count, run.simulated),
        "point": table["point"],
    }


def columns(run: RunReader) -> Columns:
    """The points of a run. With a reference angle, drift is taken out and the raw values are kept."""
    run = run.snapshot()
    table = readings(run)
    if len(set(directions := run.record.directions or ())) > 1:
        table["direction"] = np.array(directions)[table["point"]]
    if len(run.parts) > 1:
        table["part"] = _part_numbers(run, "primary")
    if run.events("reference"):
        gain, error = _drift(run)
        table |= {
            "raw_amplitude_v": table["amplitude_v"],
            "amplitude_v": table["amplitude_v"] / gain,
            "gain": gain,
        }
        table["flagged"] |= ~np.isfinite(gain)
        if "sigma_v" in table:
            table["raw_sigma_v"] = table["sigma_v"]
            table["sigma_v"] = np.hypot(table["sigma_v"] / gain, table["amplitude_v"] * error)
    if volts_per_field := responsivity(run).value:
        table["field_v_per_m"] = table["amplitude_v"] / volts_per_field
    return table


def all_columns(run: RunReader) -> Columns:
    """`columns`, then all other readings under their own keys. Any Bluesky run has these."""
    run = run.snapshot()
    table, fields = run.table(), run.record.fields or {}
    if not fields:
        scalars = {key: column for key, column in table.items() if column.ndim == 1}
        if not scalars:
            raise InputError(
                f"{run.folder} has no points with single values in its primary stream. "
                "Export its .jsonl, or read a stream with Run.table()."
            )
        return scalars | ({"flagged": table[BENCH_FAULT] != ""} if BENCH_FAULT in table else {})
    known = {*fields.values(), "point", "fault", "clock"}
    return columns(run) | {
        key: column for key, column in table.items() if key not in known and column.ndim == 1
    }


def units(run: RunReader) -> dict[str, str]:
    """Of those of `all_columns` that have one."""
    keys = ChainMap(*(d["data_keys"] for part in run.parts for d in part.descriptors.get("primary", ())))
    known = {key: about["units"] for key, about in keys.items() if about.get("units")}
    known |= dict(COLUMNS.values()) | {"raw_amplitude_v": "V", "raw_sigma_v": "V", "field_v_per_m": "V/m"}
    return {name: known[name] for name in all_columns(run) if name in known}


def default_plot(run: RunReader, table: Columns) -> tuple[str, str]:
    """The columns for the vertical and the horizontal axis, from the plan's hints where it gave any."""
    names = {key: COLUMNS[name][0] for name, key in (run.record.fields or {}).items() if name in COLUMNS}
    hints = run.record.hints or {}
    try:
        hinted = [str(key) for keys, _ in hints.get("dimensions", ()) for key in keys]
        wanted = [names.get(str(key), str(key)) for key in hints.get("fields", ())]
    except (TypeError, ValueError):  # a user's hints may hold anything
        hinted, wanted = [], []
    axis = next((names.get(key, key) for key in hinted if names.get(key, key) in table), None)
    axis = axis or ("point" if "point" in table else next(iter(table)))
    numeric = [name for name, column in table.items() if column.dtype.kind == "f" and name != axis]
    return next((name for name in (*wanted, "amplitude_v", *numeric) if name in table), axis), axis


def pattern_numbers(run: RunReader, table: Columns) -> NDArray[np.intp]:
    """Which pattern each row belongs to. Each direction, and each angle of the signal horn, has its own."""
    labels = run.record.signal_angles or run.record.directions
    if not labels:
        return np.zeros(len(table["point"]), np.intp)
    order = list(dict.fromkeys(labels))
    return np.array([order.index(labels[point]) for point in table["point"]], np.intp)


def patterns(run: RunReader) -> list[Pattern]:
    run = run.snapshot()
    if not run.is_sweep:
        raise InputError(f"{run.folder} is a run of {run.plan}, not a sweep of the angle. Name a sweep.")
    table = columns(run)
    numbers = pattern_numbers(run, table)
    notes = (*(text for text, _ in _rechecks(run)), *_flight_notes(run), *run.damage())
    if (status := run.status) != "complete":
        notes += (f"The run is {status}, with {run.points} points so far.",)
    return [
        Pattern(
            angle_deg=table["lo_angle_deg"][rows],
            value=table["amplitude_v"][rows],
            unit="V",
            sigma=table["sigma_v"][rows] if "sigma_v" in table else None,
            averages=_averages(run),
            flagged=table["flagged"][rows],
            source=run.folder.name,
            simulated=run.simulated,
            assumptions=notes,
        )
        for rows in (numbers == number for number in np.unique(numbers))
    ]


def detector_gain(run: RunReader) -> float | None:
    """In V/A. Where the bench file does not give it, the measured DC level sets the scale."""
    from labctl.analysis.theory.response.photocurrent import photocurrent

    if (gain := run.bench.detector.gain) != "auto":
        return gain
    # A near horn's angle changes the light, so compare at the angle of the median reading.
    table, receiver = readings(run), run.bench.receiver()
    levels = table.get("dc_v", np.zeros(1))
    row = np.argsort(levels)[len(levels) // 2]
    horn = dataclasses.replace(receiver.lo, angle=math.radians(table["lo_angle_deg"][row]))
    level = float(levels[row])
    current = float(photocurrent(dataclasses.replace(receiver, lo=horn)).harmonics[0].real)
    return level / current if level > 0 and current > 0 else None


def theory(run: RunReader) -> tuple[NDArray[np.float64], NDArray[np.float64]] | None:
    from labctl.analysis.theory.response.aperture import beat_amplitude

    data, receiver = readings(run), run.bench.receiver()
    if (gain := detector_gain(run)) is None:
        return None
    angles = np.linspace(data["lo_angle_deg"].min(), data["lo_angle_deg"].max(), 721)
    return angles, gain * beat_amplitude(receiver, lo_angle=np.radians(angles))


def responsivity(run: RunReader) -> Estimate:
    """The calibration's volts of beat for each V/m, if it has one and the detector's gain is still its."""
    cited = (run.record.calibrated or {}).get("responsivity_v_per_v_per_m")
    return Estimate(**cited) if cited and not _light_warnings(run) else Estimate(None)


def gain_warnings(run: RunReader) -> list[str]:
    """Signs that the bench has changed since its calibration, or before a resume."""
    run = run.snapshot()
    if not run.record.fields:
        return []
    return [*_light_warnings(run), *(text for text, significant in _rechecks(run) if significant)]


def _light_warnings(run: RunReader) -> list[str]:
    expected = run.record.calibrated_dc_v
    if not (expected and run.points and "responsivity_v_per_v_per_m" in (run.record.calibrated or ())):
        return []
    level = float(np.median(readings(run).get("dc_v", math.nan)))
    if not abs(level / expected - 1) > LIGHT_TOLERANCE:
        return []
    return [
        f"The detector's DC level is {level:.3g} V, and was {expected:.3g} V in the calibration. So its gain "
        "or the light has changed, and the beat is not given in V/m. Run `labctl tune` again."
    ]


def _rechecks(run: RunReader) -> Iterator[tuple[str, bool]]:
    """What each point that a resume measured again shows, and whether that is more than noise."""
    if not (run.events("resume_check") and run.points):
        return
    before, after = readings(run), readings(run, "resume_check")
    for row, point in enumerate(after["point"]):
        for first in np.flatnonzero((before["point"] == point) & (before["amplitude_v"] > 0))[:1]:
            old = before["amplitude_v"][first]
            ratio = after["amplitude_v"][row] / old
            sigma = math.nan
            if "sigma_v" in after:
                sigma = math.hypot(after["sigma_v"][row], ratio * before["sigma_v"][first]) / old
            change = f"{100 * (ratio - 1):+.1f}{f' +/- {100 * sigma:.1f}' if sigma > 0 else ''} %"
            significant = bool(abs(ratio - 1) > GAIN_CHANGE_SIGMAS * sigma)
            outcome = (
                "The fit would take a step in the gain or the rail's zero for a flaw of the cell."
                if not significant
                else "The gain or the rail's zero has changed. The reference angle takes out only the gain."
                if run.events("reference")
                else "The gain or the rail's zero has changed, so the pattern has a step. Sweep again."
            )
            angle = before["lo_angle_deg"][first]
            yield f"On resuming, the beat at {angle:.1f} deg had changed by {change}. {outcome}", significant


def _flight_notes(run: RunReader) -> list[str]:
    if (bounds := run.table().get("angle_uncertainty_deg")) is None:
        return []
    return [
        f"The angles were timed in flight, to {bounds.max():.2g} deg or better. A constant delay on the "
        "rail's line would shift them all alike, which the error bar leaves out."
    ]


def _part_numbers(run: RunReader, stream: str) -> NDArray[np.intp]:
    return np.repeat(range(len(run.parts)), [len(part.events.get(stream, ())) for part in run.parts])


def _drift(run: RunReader) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each point's gain over that on the beam, and its relative error. A resume begins a new curve."""
    reference = readings(run, "reference")
    sigma = reference.get("sigma_v", np.full(len(reference["point"]), np.nan))
    times = {stream: run.table(stream)["clock"] for stream in ("primary", "reference")}
    parts = {stream: _part_numbers(run, stream) for stream in times}
    level, error = np.full((2, run.points), np.nan)
    for part in np.unique(parts["primary"]):
        rows, known = parts["primary"] == part, (parts["reference"] == part) & ~reference["flagged"]
        level[rows], error[rows] = follow_drift(
            times["reference"][known], reference["amplitude_v"][known], sigma[known], times["primary"][rows]
        )
    # The fit takes its amplitude from the beam, so against the gain there the curve's error drops out of it.
    weights = np.where(np.isfinite(level), readings(run)["amplitude_v"] ** 2, 0.0)
    return level * weights.sum() / (np.nansum(level * weights) or math.nan), error


def _averages(run: RunReader) -> int:
    key = (run.record.fields or {}).get("averages")
    descriptors = (d for part in run.parts for stream in part.descriptors.values() for d in stream)
    settings = (device.get("data", {}) for d in descriptors for device in d["configuration"].values())
    return int(next((data[key] for data in settings if key in data), 1))
