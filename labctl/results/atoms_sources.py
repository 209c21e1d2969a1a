"""Gathers the spectra for `labctl atoms` from a tune-up's runs or from files, with what is known of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.readers.rf_levels import Levels, given_levels, require_one_kind
from labctl.analysis.readers.spectra import AxisScale, read_spectra
from labctl.analysis.readers.tables.table import Dialect
from labctl.analysis.spectrum import RF_OFF, RfLevel, Spectrum
from labctl.analysis.tuning.eit import EitSpectrum, analyse_eit
from labctl.analysis.tuning.tune_readings import Readings, as_readings, light, of_stage
from labctl.benchfile.units import parse_measure
from labctl.results import calibration as calibrations
from labctl.runs.catalog import is_run_folder, list_runs, load_run
from labctl.runs.run import Run

Source = str | Path | Run
_SPECTROSCOPY = ("autler_townes", "eit_spectrum")
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
_FEWEST_IN_A_SCAN = 10


@dataclass
class Gathered:
    spectra: list[Spectrum] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # From a tune-up:
    run: Run | None = None
    eit: EitSpectrum | None = None
    signal_against_lo_db: float | None = None


def is_file_source(source: Source) -> bool:
    """A file, a folder of tables, or a name that can only be meant as a file."""
    if isinstance(source, Run) or is_run_folder(source):
        return False
    path = Path(source)
    if path.is_dir():
        return not any(map(is_run_folder, path.iterdir()))
    return path.name != calibrations.FILE_NAME and (path.is_file() or path.suffix.lower() in _TABLES)


def from_files(
    sources: Sequence[Path],
    levels: Levels | None,
    axis_scale: str | float | None,
    axis_column: str | int | None,
    value_columns: Sequence[str | int],
    dialect: Dialect,
) -> Gathered:
    found, scale = Gathered(), None if axis_scale is None else _axis_scale(axis_scale)
    given = None if levels is None else given_levels(levels)
    for source in sources:
        inside = [each for each in sorted(source.glob("*")) if each.suffix.lower() in _TABLES]
        if source.is_dir() and not inside:
            raise InputError(
                f"{source} holds neither runs nor tables. Name a tune-up's run, or the spectra's files."
            )
        for path in inside or [source]:
            spectra, notes = read_spectra(
                path, dialect, scale=scale, axis_column=axis_column, value_columns=value_columns
            )
            found.spectra += spectra
            found.notes += notes
    listed = "; ".join(each.source for each in found.spectra[:12])
    if given is not None:
        if len(given) != len(found.spectra):
            raise InputError(
                f"--levels names {len(given)} RF levels for {len(found.spectra)} spectra: {listed}. Give "
                "one level for each, in that order, or choose columns with --value-column."
            )
        found.spectra = [replace(each, level=level) for each, level in zip(found.spectra, given, strict=True)]
    elif len(found.spectra) == 1:
        found.spectra = [
            replace(each, level=RF_OFF) if math.isnan(each.level.amplitude) else each
            for each in found.spectra
        ]
    elif all(each.level.on for each in found.spectra):
        raise InputError(
            f"No name says which spectrum has RF off: {listed}. Give their --levels in that order, as in "
            "off,-10dBm,0dBm. The fit needs one with RF off."
        )
    else:
        require_one_kind(each.level for each in found.spectra)
        told = ", ".join(each.level.label or "not known" for each in found.spectra)
        found.notes.append(f"Took the RF levels from the names: {told}.")
    if len(units := {each.unit for each in found.spectra}) > 1:
        if units - {"", "transmission"} and len(units - {""}) > 1:
            raise InputError(
                f"The spectra are in different units: {', '.join(sorted(units - {''}))}. Give all in one."
            )
        found.spectra = [replace(each, unit="") for each in found.spectra]
    return found


def _axis_scale(given: str | float) -> AxisScale:
    for unit, per in (("Hz", ""), ("Hz/s", "s"), ("Hz/V", "V")):
        try:
            hertz = parse_measure(str(given), unit, bare=not per)
        except InputError:
            continue
        if hertz:
            return AxisScale(hertz, per)
    raise InputError(
        f"--axis-scale: cannot use {given!r}. Write it like 2MHz/ms, 500MHz/V, or 1MHz for each unit of the "
        "axis."
    )


def from_runs(sources: Sequence[Source], data: str | Path, axis_scale: str | float | None) -> Gathered:
    named = [_named_run(source, data) for source in sources]
    runs = {run.id: run for run in map(_spectroscopy_of, named)}
    with_levels = [run for run in runs.values() if run.plan == "autler_townes"] or list(runs.values())
    if len(with_levels) > 1:
        raise InputError(
            "These runs are of several tune-ups, between which the bench may have changed. Name one."
        )
    [run] = with_levels
    if run.simulated and (model := run.bench.truth().atoms.model) != "thermal":
        raise InputError(
            f'{run.folder} is a dry run with "{model}" atoms, which have no rates to fit. '
            "Tune with --bench typical."
        )
    readings = as_readings((event["data"] for event in run.events()), run.record.fields or {})
    arguments = run.record.plan_args or {}
    laser, tuning = arguments["laser"], arguments["tuning"]
    if axis_scale is not None:
        tuning, per = _axis_scale(axis_scale)
        if per != "V":
            raise InputError("--axis-scale: a tune-up's axis is its piezo's voltage. Write it like 500MHz/V.")
    try:
        eit = analyse_eit(readings, run.bench.atoms.atoms(), laser, tuning)
    except InputError as error:
        raise InputError(f"{run.folder}: {error}") from error
    if eit.tuning.value is None:
        raise InputError(f"{run.folder}: {' '.join(eit.warnings)} Here that is --axis-scale, as in 500MHz/V.")

    def spectrum(rows: Readings, level: RfLevel) -> Spectrum:
        x = rows["piezo_offset_v"] * eit.tuning.value
        order, source = np.argsort(x), f"{run.folder.name}, {level.label}"
        return Spectrum(source, x[order], light(rows)[order], level, "V", laser, eit.line.noise)

    found = Gathered(run=run, eit=eit, signal_against_lo_db=_signal_against_lo(run))
    off = np.concatenate([of_stage(readings, stage) for stage in ("search", "line")])
    found.spectra.append(spectrum(off, RF_OFF))
    driven = np.concatenate([of_stage(readings, stage) for stage in ("unsplit", "doublet")])
    for level in np.unique(driven["lo_level_dbm"]).tolist():
        if (rows := driven[driven["lo_level_dbm"] == level]).size >= _FEWEST_IN_A_SCAN:
            found.spectra.append(spectrum(rows, RfLevel.of_dbm(level)))
    if run.status != "complete":
        found.warnings.append(f"The run is {run.status}, so the fit rests on only a part of its spectra.")
    return found


def _named_run(source: Source, data: str | Path) -> Run:
    """The run itself; for the folder that holds runs, or "last", the newest run with spectra."""
    path = None if isinstance(source, Run) else Path(source)
    if path and path.name == calibrations.FILE_NAME:
        return load_run(path.parent, data)
    if source == "last" or (path and path.is_dir() and not is_run_folder(path)):
        folder = data if source == "last" else path or data
        if not (runs := [run for run in list_runs(folder) if run.plan in _SPECTROSCOPY]):
            raise InputError(
                f"There is no tune-up with spectra in {folder}. Run `labctl tune`, or give --data."
            )
        return ([run for run in runs if run.plan == "autler_townes"] or runs)[-1]
    return load_run(source, data)


def _spectroscopy_of(run: Run) -> Run:
    """The run that holds the spectra of the tune-up which this run belongs to, or cites."""
    if run.plan in _SPECTROSCOPY:
        return run
    if not (uid := (run.record.calibration or {}).get("runs", {}).get("autler_townes")):
        raise InputError(
            f"{run.folder} is a run of {run.plan}, and has no spectra. Name one that `labctl tune` made."
        )
    return load_run(uid, run.folder.parent)


def _signal_against_lo(run: Run) -> float | None:
    """The signal's field over the LO's at equal levels, if the same tune-up measured it."""
    for path in sorted(run.folder.parent.glob(f"*/{calibrations.FILE_NAME}"), reverse=True):
        try:
            calibration = calibrations.read(path)
        except InputError:
            continue  # another tune-up's damage is no concern here
        if calibration["runs"].get("autler_townes") == run.id and "signal_path" in calibration["results"]:
            return float(calibration["results"]["signal_path"]["against_lo_db"]["value"])
    return None
