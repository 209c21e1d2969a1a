"""The calibration that `labctl tune` saves, and how later runs cite it to report fields in V/m."""

import json
import logging
import math
import time
import uuid
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.estimate import Estimate
from labctl.analysis.start_record import StartRecord
from labctl.analysis.strict_json import plain
from labctl.analysis.tuning.tune_readings import root_milliwatts
from labctl.benchfile.units import parse_measure
from labctl.runs.catalog import load_run
from labctl.runs.storage.files import write_whole

if TYPE_CHECKING:
    from labctl.bench import Bench

FORMAT = 1
FILE_NAME = "calibration.json"
OLD_SECONDS = 24 * 3600
# Keys of the bench file. The fields hold while the first are unchanged; the responsivity needs all.
# Whole tables are not named, as a key that is new to labctl would count as a change.
SAME_PATHS = [
    "lo.frequency",
    *(f"cell.{key}" for key in ("length", "segments", "gap", "lengths", "offsets")),
    "lo.distance",
    "lo.horns",
    "signal.distance",
    "atoms.states",
    "atoms.rf_dipole",
    "instruments.lo.channel",
    "instruments.signal.channel",
    "instruments.digitizer.channel",
]
SAME_RESPONSE = [
    "signal.beat_frequency",
    "probe.power",
    "coupling.power",
    "probe.diameter",
    "coupling.diameter",
    "detector.gain",
    "detector.efficiency",
    *(f"cell.{key}" for key in ("window_transmission", "temperature", "temperatures", "densities")),
    "instruments.digitizer.options",
]
SAME_TRUTH = ["sim.lo", "sim.signal.field", "sim.cell", "sim.atoms", "sim.probe", "sim.coupling"]
_STEP_OF_ROLE = {"lo": "autler_townes", "signal": "signal_path"}
_SAME_BEAM_DEG = 2.0
_LINEAR_BELOW_DB = 10.0  # this far below compression, the beat is 0.1 dB short
_NONLINEARITY = 2.0  # the beat's relative error over (signal / LO)^2, where the atoms' curve bends sharply
_WORST_RESPONSIVITY = 0.1  # relative error

log = logging.getLogger("labctl")
Calibration = dict[str, Any]


def cite(bench: "Bench", data: str | Path, which: str = "auto") -> dict[str, Any]:
    """The entries that make a run's start document cite a calibration; none if there is none.

    `which` is "auto" for the newest one in `data` that fits this bench, "none", or the run that holds one.
    """
    if which == "none":
        return {}
    if which == "auto":
        chosen = _newest_that_fits(bench, Path(data))
    else:
        folder = load_run(which, data).folder
        if not (folder / FILE_NAME).is_file():
            raise InputError(f"{folder} holds no calibration. Name the run in which `labctl tune` saved it.")
        chosen = read(folder / FILE_NAME)
        if misfit := _misfit(chosen, bench):
            raise InputError(f"The calibration in {folder} does not fit: {misfit}. Run `labctl tune` again.")
    if chosen is None:
        return {}
    if (age := time.time() - _taken(chosen)) > OLD_SECONDS:
        log.warning(
            f"The calibration {chosen['id'][:8]} is {age / 86400:.1f} days old, so its fields are used "
            "but not its responsivity. Run `labctl tune` again."
        )
    if change := next(_changes(chosen["bench"], bench.config.to_tables(), SAME_TRUTH), ""):
        log.warning(f"The calibration {chosen['id'][:8]} is of another simulated truth: {change}.")
    errors = chosen["results"].get("autler_townes", {}).get("relative_errors")
    if errors and "zeeman_sublevels" not in errors:
        log.warning(
            f"The error bars of the calibration {chosen['id'][:8]} leave out glass and Zeeman sublevels, "
            "typically 5 %. Run `labctl tune` again."
        )
    return {"calibration": chosen}


def for_sweep(bench: "Bench", data: str | Path, which: str = "auto") -> dict[str, Any]:
    """`cite`, with the fields that follow from it under the key "calibrated"."""
    if not (cited := cite(bench, data, which)):
        return {}
    found = fields({"bench": bench.config.to_tables(), **cited})
    entries = cited | {"calibrated": {name: estimate.to_dict() for name, estimate in found.items()}}
    if (dc := cited["calibration"].get("dc", {})).get("dc_v"):
        level = np.interp(bench.levels["lo"], dc["lo_level_dbm"], np.log(dc["dc_v"]))
        entries["calibrated_dc_v"] = math.exp(level)
    return entries


def fields(metadata: Mapping[str, Any]) -> dict[str, Estimate]:
    """A run's peak fields, and its beat on the beam for each V/m: those that its calibration supports."""
    if not (calibration := metadata.get("calibration")):
        return {}
    levels = {role: parse_measure(metadata["bench"][role]["power"], "dBm") for role in _STEP_OF_ROLE}
    found = {
        f"{role}_field_v_per_m": path_field(calibration, role).scaled(root_milliwatts(level))
        for role, level in levels.items()
    }
    if found["signal_field_v_per_m"].value and _responds_alike(calibration, metadata):
        found["responsivity_v_per_v_per_m"] = _responsivity(calibration, levels["lo"], levels["signal"])
    return {name: estimate for name, estimate in found.items() if estimate.value is not None}


def path_field(calibration: Calibration | None, role: str) -> Estimate:
    """A generator's field at the cell in V/m per sqrt(mW), if it was measured."""
    result = (calibration or {}).get("results", {}).get(_STEP_OF_ROLE[role], {})
    return Estimate(**result.get("field_v_per_m_per_sqrt_mw", {"value": None}))


def compose(start: Mapping[str, Any], results: Mapping[str, Any], runs: Mapping[str, str]) -> Calibration:
    """From the results of the steps, their runs' ids, and the start document of the last of those runs."""
    record = StartRecord.read(start)
    calibration = {
        "format": FORMAT,
        "id": start["uid"],
        "taken": datetime.fromtimestamp(start["time"]).astimezone().isoformat(),
        "simulated": bool(record.simulated),
        "instruments": record.instruments,
        "bench": record.bench,
        "runs": runs,
        "results": results,
    }
    return dict(plain(calibration))


def save(calibration: Calibration, folder: Path) -> Path:
    text = json.dumps(calibration, indent=2, allow_nan=False) + "\n"
    return write_whole(folder / FILE_NAME, lambda partial: partial.write_text(text, "utf-8"))


def read(path: Path) -> Calibration:
    try:
        calibration: Calibration = json.loads(path.read_bytes())
        if (version := calibration["format"]) > FORMAT:
            raise InputError(f"{path} has format {version}, from a newer labctl. Upgrade labctl.")
        # Whatever would fail later must fail now, before a run rests on it.
        list(_differences(calibration, {"instruments": {}, "simulated": False, "bench": {}}))
        start = {"calibration": calibration, "bench": calibration["bench"], "time": _taken(calibration)}
        uuid.UUID(calibration["id"])
        if not all(0 < (e.value or 0) < math.inf and (e.sigma or 0) > 0 for e in fields(start).values()):
            raise ValueError("a field is not positive")
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"Cannot read {path} ({error!r}). Restore it, or run `labctl tune` again."
        ) from error
    return calibration


def _newest_that_fits(bench: "Bench", data: Path) -> Calibration | None:
    saved = []
    for path in data.glob(f"*/{FILE_NAME}"):
        try:
            saved.append(read(path))
        except InputError as error:
            log.warning(str(error))
    saved.sort(key=_taken, reverse=True)
    chosen = next((calibration for calibration in saved if not _misfit(calibration, bench)), None)
    if saved and chosen is not saved[0]:
        instead = (
            f"The older {chosen['id'][:8]} is used." if chosen else "Run `labctl tune` for fields in V/m."
        )
        log.warning(
            f"The calibration {saved[0]['id'][:8]} is passed over: {_misfit(saved[0], bench)}. {instead}"
        )
    return chosen


def _misfit(calibration: Calibration, bench: "Bench") -> str:
    bench.connect()
    return next(_differences(calibration, bench.metadata()), "")


def _differences(calibration: Calibration, start: Mapping[str, Any]) -> Iterator[str]:
    if calibration["simulated"] != start["simulated"]:
        yield (
            "it is simulated"
            if calibration["simulated"]
            else "it is of a real bench, and this one is simulated"
        )
    # A rail or a shutter has no part in the fields.
    for role in ("lo", "signal", "digitizer", "probe", "coupling"):
        if (then := calibration["instruments"].get(role)) != (now := start["instruments"].get(role)):
            yield f"{role} was {then!r} and is {now!r}"
    yield from _changes(calibration["bench"], start["bench"], SAME_PATHS)


def _changes(before: Any, after: Any, keys: list[str], prefix: str = "") -> Iterator[str]:
    for key in keys:
        then, now = before, after
        for name in key.split("."):
            then, now = (then or {}).get(name), (now or {}).get(name)
        if isinstance(then, dict) and isinstance(now, dict):
            yield from _changes(then, now, list(then | now), f"{prefix}{key}.")
        elif then != now:
            yield f"{prefix}{key} was {then or 'not set'} and is {now or 'not set'}"


def _taken(calibration: Calibration) -> float:
    return datetime.fromisoformat(calibration["taken"]).timestamp()


def _responds_alike(calibration: Calibration, metadata: Mapping[str, Any]) -> bool:
    then, now = calibration["bench"], metadata["bench"]
    beams = [parse_measure(then["signal"]["angle"], "deg")]
    beams += [
        result["lo_angle_deg"] for result in calibration["results"].values() if "lo_angle_deg" in result
    ]
    return (
        metadata.get("time", time.time()) - _taken(calibration) <= OLD_SECONDS
        and not any(_changes(then, now, SAME_RESPONSE))
        # A density fitted by `labctl atoms` is a better value for the same vapor.
        and (now["atoms"].get("calibrated") or not any(_changes(then, now, ["cell.density"])))
        and any(abs(parse_measure(now["signal"]["angle"], "deg") - beam) < _SAME_BEAM_DEG for beam in beams)
    )


def _responsivity(calibration: Calibration, lo_level: float, signal_level: float) -> Estimate:
    linearity, optimum = (calibration["results"].get(step) for step in ("sensitivity", "lo"))
    if linearity and abs(linearity["lo_level_dbm"] - lo_level) < 0.015:
        margin = 0 if linearity["compression_dbm"]["value"] is None else _LINEAR_BELOW_DB
        linear = signal_level <= linearity["linear_up_to_dbm"] - margin
        return Estimate(**linearity["responsivity_v_per_v_per_m"]) if linear else Estimate(None)
    if not optimum or signal_level > optimum["signal_level_dbm"] + 0.015:
        return Estimate(None)
    beat, error = _beat_at(optimum["beat"], lo_level)
    field = path_field(calibration, "signal").scaled(root_milliwatts(optimum["signal_level_dbm"]))
    assert field.value and field.sigma
    lo_field = path_field(calibration, "lo").scaled(root_milliwatts(lo_level)).value or math.inf
    error = math.hypot(error, beat * _NONLINEARITY * (field.value / lo_field) ** 2)
    if not error < _WORST_RESPONSIVITY * beat:
        return Estimate(None)
    return Estimate(beat, math.hypot(error, beat * field.sigma / field.value)).scaled(1 / field.value)


def _beat_at(table: Mapping[str, list[float]], level: float) -> tuple[float, float]:
    """Between the measured levels, a straight line. How far parabolas lie from it is part of its error."""
    levels, beats, sigmas = (np.array(table[key]) for key in ("lo_level_dbm", "amplitude_v", "sigma_v"))
    if len(levels) < 3 or not levels[0] <= level <= levels[-1]:
        return 0.0, math.inf
    beat, above = float(np.interp(level, levels, beats)), int(np.searchsorted(levels, level))
    trios = [slice(first, first + 3) for first in np.clip([above - 2, above - 1], 0, len(levels) - 3)]
    bend = max(abs(np.polyfit(levels[trio] - level, beats[trio], 2)[-1] - beat) for trio in trios)
    return beat, math.hypot(bend, float(np.interp(level, levels, sigmas)))
