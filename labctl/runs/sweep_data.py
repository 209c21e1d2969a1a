"""What the events of a sweep mean: columns with units, patterns for the fit, and the expected curve."""

import dataclasses
import math
from collections import ChainMap
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.drift import follow_drift
from labctl.analysis.errors import InputError
from labctl.analysis.pattern import Pattern

if TYPE_CHECKING:
    from labctl.runs.run import Run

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
GAIN_CHANGE_SIGMAS = 4


def readings(run: "Run", stream: str = "primary") -> Columns:
    """A stream as it was measured, under names that do not depend on the devices."""
    table, fields = run.table(stream), run.metadata.get("fields", {})
    if not table:
        raise InputError(f"{run.folder} has no points. If it was cut short, go on with `labctl resume`.")
    if fields.get("amplitude") not in table:
        raise InputError(f"{run.folder} was not taken with a plan of labctl. Export its .jsonl instead.")
    named = {
        column: table[fields[name]] for name, (column, _) in COLUMNS.items() if fields.get(name) in table
    }
    count = len(table["point"])
    flagged = (table["fault"] != "") | ~np.isfinite(named["amplitude_v"])
    flagged |= table.get(fields.get("clipped"), np.zeros(count)).astype(bool)
    return named | {
        "averages": np.full(count, _averages(run)),
        "flagged": flagged,
        "simulated": np.full(count, run.simulated),
        "point": table["point"],
    }


def columns(run: "Run") -> Columns:
    """The points of a run. With a reference angle, drift is taken out and the raw values are kept."""
    table = readings(run)
    if len(set(directions := run.metadata.get("directions", ()))) > 1:
        table["direction"] = np.array(directions)[table["point"]]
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
    if responsivity := run.metadata.get("calibrated", {}).get("responsivity_v_per_v_per_m"):
        table["field_v_per_m"] = table["amplitude_v"] / responsivity["value"]
    return table


def all_columns(run: "Run") -> Columns:
    """`columns`, then all other readings under their own keys. Any Bluesky run has these."""
    table = run.table()
    if table and "fields" not in run.metadata:
        return {key: column for key, column in table.items() if column.ndim == 1}
    known = {*run.metadata.get("fields", {}).values(), "point", "fault", "clock"}
    return columns(run) | {
        key: column for key, column in table.items() if key not in known and column.ndim == 1
    }


def units(run: "Run") -> dict[str, str]:
    """Of those of `all_columns` that have one."""
    keys = ChainMap(*(part.descriptors.get("primary", {}).get("data_keys", {}) for part in run.parts))
    known = {key: about["units"] for key, about in keys.items() if about.get("units")}
    known |= dict(COLUMNS.values()) | {"raw_amplitude_v": "V", "raw_sigma_v": "V", "field_v_per_m": "V/m"}
    return {name: known[name] for name in all_columns(run) if name in known}


def default_plot(run: "Run", table: Columns) -> tuple[str, str]:
    """The columns for the vertical and the horizontal axis, from the plan's hints where it gave any."""
    names = {key: COLUMNS[name][0] for name, key in run.metadata.get("fields", {}).items() if name in COLUMNS}
    hinted = [key for keys, _ in run.metadata.get("hints", {}).get("dimensions", ()) for key in keys]
    axis = next((names.get(key, key) for key in hinted if names.get(key, key) in table), None)
    axis = axis or ("point" if "point" in table else next(iter(table)))
    numeric = [name for name, column in table.items() if column.dtype.kind == "f" and name != axis]
    wanted = [names.get(key, key) for key in run.metadata.get("hints", {}).get("fields", ())]
    return next((name for name in (*wanted, "amplitude_v", *numeric) if name in table), axis), axis


def pattern_numbers(run: "Run", table: Columns) -> NDArray[np.intp]:
    """Which pattern each row belongs to. Each direction, and each angle of the signal horn, has its own."""
    labels = run.metadata.get("signal_angles") or run.metadata.get("directions")
    if not labels:
        return np.zeros(len(table["point"]), np.intp)
    order = list(dict.fromkeys(labels))
    return np.array([order.index(labels[point]) for point in table["point"]], np.intp)


def patterns(run: "Run") -> list[Pattern]:
    if not run.is_sweep:
        raise InputError(f"{run.folder} is a run of {run.plan}, not a sweep of the angle. Name a sweep.")
    table = columns(run)
    numbers = pattern_numbers(run, table)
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
            assumptions=(*gain_warnings(run), *_flight_notes(run)),
        )
        for rows in (numbers == number for number in np.unique(numbers))
    ]


def detector_gain(run: "Run") -> float | None:
    """In V/A. Where the bench file does not give it, the measured DC level sets the scale."""
    from labctl.analysis.theory.photocurrent import photocurrent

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


def theory(run: "Run") -> tuple[NDArray[np.float64], NDArray[np.float64]] | None:
    from labctl.analysis.theory.aperture import beat_amplitude

    data, receiver = readings(run), run.bench.receiver()
    if (gain := detector_gain(run)) is None:
        return None
    angles = np.linspace(data["lo_angle_deg"].min(), data["lo_angle_deg"].max(), 721)
    return angles, gain * beat_amplitude(receiver, lo_angle=np.radians(angles))


def gain_changes(run: "Run") -> list[tuple[float, float]]:
    """For each resume: the reference angle's amplitude over what it was before, and its sigma."""
    if not (run.events("resume_check") and run.points):
        return []
    before, after = readings(run), readings(run, "resume_check")
    changes = []
    for row, point in enumerate(after["point"]):
        for first in np.flatnonzero((before["point"] == point) & (before["amplitude_v"] > 0))[:1]:
            ratio = after["amplitude_v"][row] / before["amplitude_v"][first]
            sigmas = (after["sigma_v"][row], ratio * before["sigma_v"][first]) if "sigma_v" in after else ()
            changes.append((float(ratio), math.hypot(*sigmas) / float(before["amplitude_v"][first])))
    return changes


def gain_warnings(run: "Run") -> list[str]:
    outcome = (
        "The reference angle takes that out."
        if run.events("reference")
        else "The points are stored as measured, so the pattern has a step. Sweep again before you publish."
    )
    return [
        f"The gain changed by {100 * (ratio - 1):+.1f} +/- {100 * sigma:.1f} % before the run was resumed. "
        + outcome
        for ratio, sigma in gain_changes(run)
        if abs(ratio - 1) > GAIN_CHANGE_SIGMAS * sigma
    ]


def _flight_notes(run: "Run") -> list[str]:
    if (bounds := run.table().get("angle_uncertainty_deg")) is None:
        return []
    return [
        f"The angles were timed in flight, to {bounds.max():.2g} deg or better. A constant delay on the "
        "rail's line would shift them all alike, which the error bar leaves out."
    ]


def _drift(run: "Run") -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each point's gain over that at the start, and its relative error. A resume begins a new curve."""
    reference = readings(run, "reference")
    sigma = reference.get("sigma_v", np.full(len(reference["point"]), np.nan))
    times = {stream: run.table(stream)["clock"] for stream in ("primary", "reference")}
    parts = {
        stream: np.repeat(range(len(run.parts)), [len(part.events.get(stream, ())) for part in run.parts])
        for stream in times
    }
    level, error = np.full((2, run.points), np.nan)
    for part in np.unique(parts["primary"]):
        rows, known = parts["primary"] == part, (parts["reference"] == part) & ~reference["flagged"]
        level[rows], error[rows] = follow_drift(
            times["reference"][known], reference["amplitude_v"][known], sigma[known], times["primary"][rows]
        )
    return level / level[np.isfinite(level)][:1].sum(), error


def _averages(run: "Run") -> int:
    key = run.metadata["fields"].get("averages")
    settings = (
        c["data"] for p in run.parts for d in p.descriptors.values() for c in d["configuration"].values()
    )
    return int(next((data[key] for data in settings if key in data), 1))
