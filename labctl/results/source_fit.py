"""`fit`: opens runs, tables or patterns, chooses their bench, and fits them."""

import math
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

from labctl.analysis.errors import InputError
from labctl.analysis.fitting import FitResult, fit_pattern
from labctl.analysis.fitting.model.parameters import unit_of
from labctl.analysis.fitting.room.surroundings import DEFAULT_TOLERANCE_DB, Surroundings
from labctl.analysis.pattern import Pattern
from labctl.analysis.theory.receiver import Receiver
from labctl.benchfile.config import BenchConfig, merge
from labctl.benchfile.load import DEFAULT_FILE, BenchSource, Overrides, as_tables, load_bench
from labctl.benchfile.units import parse_measure
from labctl.runs import Run, is_run_folder, load_run
from labctl.runs.storage import layout

Source = Run | Pattern | str | os.PathLike[str]
Value = float | str


class _Read(NamedTuple):
    name: str
    patterns: list[Pattern]
    bench: Callable[[], BenchConfig] | None = (
        None  # of a run or its export; not loaded where another is given
    )


def fit(
    source: Source | Sequence[Source],
    *,
    data: str | Path = "runs",
    frequency: float | None = None,
    segments: int | None = None,
    bench: BenchSource = None,
    overrides: Overrides = (),
    fixed: Mapping[str, Value] | None = None,
    bounds: Mapping[str, tuple[Value, Value]] | None = None,
    free: Collection[str] = (),
    swept: Literal["lo", "signal"] | None = None,
    same_angle: bool = False,
    zero_sigma_deg: float | None = None,
    tolerance: Value | None = DEFAULT_TOLERANCE_DB,
    **reading: Any,
) -> FitResult:
    """Fit the receiver's pattern to a sweep, for the signal's direction and the cell's length.

    Parameters
    ----------
    source : Run, Pattern, str, Path, or a sequence of them
        A run (also as its folder, the start of its id, or "last"), a table, a folder of traces or a
        `Pattern`. Several are fitted jointly.
    data : str or Path
        The folder that holds the run folders.
    frequency : float, optional
        The LO's frequency in Hz, in place of the bench's.
    segments : int, optional
        The number of the cell's segments, in place of the bench's.
    bench : str, Path or BenchConfig, optional
        A bench file or a preset. By default a run or its export brings its own; other sources take
        `./bench.toml`, or else the preset "paper".
    overrides : mapping, or sequence of "KEY=VALUE"
        Changes to that bench.
    fixed : mapping, optional
        Parameters to hold, each at a number in the result's unit or at text such as "15 cm".
    bounds : mapping, optional
        The lowest and the highest value of parameters, given in the same way.
    free : collection of str
        Further parameters to fit. docs/fitting.md lists them.
    swept : {"lo", "signal"}, optional
        The horn that a table's angles belong to.
    same_angle : bool
        Whether the patterns of a joint fit share one signal angle.
    zero_sigma_deg : float, optional
        The standard error of the rail's zero in degrees, in place of the bench's `lo.zero_sigma`.
    tolerance : float, str or None
        The strongest stray paths, in dB, with which the pattern still counts as consistent with the theory.
        With None or "none", only noise may part them. The error bars allow for the room either way.
    **reading
        How to read a table, such as `angle_column`, `value_column` and `quantity`. See docs/files.md.

    Returns
    -------
    FitResult
        `parameters` holds estimates with the unit in each name, such as `signal_angle_deg` and `length_m`.
        Read `verdict` and `warnings` before you use them.

    Examples
    --------
    >>> import labctl
    >>> with labctl.open_bench("paper", ["sim.signal.angle=3deg"], sim=True, seed=1) as bench:
    ...     run = labctl.sweep(bench, -20, 20, 11)
    >>> round(labctl.fit(run).parameters["signal_angle_deg"].value)
    3
    """
    sources = source if isinstance(source, Sequence) and not isinstance(source, str) else [source]
    opened = [open_source(item, data) for item in sources]
    reading = {name: value for name, value in reading.items() if value is not None}
    if reading and not any(isinstance(item, Path) for item in opened):
        raise InputError(f"--{min(reading).replace('_', '-')} is for tables, and this is none. Leave it out.")
    read = [_read(item, swept, reading, frequency) for item in opened]
    patterns = [pattern for each in read for pattern in each.patterns]

    changes = as_tables(overrides)
    nominal = config = None
    if bench is None and (carriers := [each for each in read if each.bench]):
        config = _bench_of(carriers, changes)
        nominal = config.receiver()
    elif bench is not None or changes or frequency is None:
        config = load_bench(bench, changes)
        nominal = config.receiver()
        if bench is None and patterns:
            note = _default_note(nominal, frequency)
            patterns[0] = replace(patterns[0], assumptions=(*patterns[0].assumptions, note))
        if bench is None and not (changes or DEFAULT_FILE.exists()):  # the paper's cell is not the user's
            frequency, nominal = nominal.frequency, None
    if nominal is not None:
        frequency = nominal.frequency if frequency is None else frequency
        segments = nominal.cell.segments if segments is None else segments
    if zero_sigma_deg is None:
        zero_sigma_deg = config.lo.zero_sigma if config and swept != "signal" else 0.0
    assert frequency is not None
    return fit_pattern(
        patterns,
        frequency=frequency,
        segments=1 if segments is None else segments,
        nominal=nominal,
        fixed={name: _number(name, value) for name, value in (fixed or {}).items()},
        bounds={name: (_number(name, a), _number(name, b)) for name, (a, b) in (bounds or {}).items()},
        free=free,
        same_angle=same_angle,
        zero_sigma_deg=zero_sigma_deg,
        surroundings=_surroundings(config, _tolerance_db(tolerance)),
    )


def _tolerance_db(tolerance: Value | None) -> float | None:
    if tolerance is None or str(tolerance).strip().lower() == "none":
        return None
    try:
        level = float(str(tolerance).strip().lower().removesuffix("db").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        level = math.nan
    if not -100 <= level <= -6:
        raise InputError(f'tolerance: {tolerance!r} does not fit. Give -100dB to -6dB, or "none".')
    return level


def _surroundings(config: BenchConfig | None, tolerance_db: float | None) -> Surroundings:
    if config is None:
        return Surroundings(tolerance_db=tolerance_db)
    room, glass = config.room, config.glass
    return Surroundings(
        stray_paths_db=room.stray_paths,
        gain_wander=room.gain_wander,
        angle_jitter=None if room.angle_jitter is None else math.radians(room.angle_jitter),
        glass=(glass.diameter, glass.wall) if glass.diameter and glass.wall else None,
        tolerance_db=tolerance_db,
    )


def open_source(source: Source, data: str | Path) -> Run | Pattern | Path:
    """A run is opened; a path is left for the reader."""
    if isinstance(source, Run | Pattern):
        return source
    path = Path(source)
    try:
        is_run = is_run_folder(path) if path.exists() else len(path.parts) == 1 and not path.suffix
    except (OSError, ValueError):  # the reader says what is wrong with the path
        return path
    if is_run:
        return load_run(str(path), data)
    if path.suffix == ".jsonl":
        raise InputError(f"{path} is a journal. Give the run's folder, or its export as .csv or .nxs.")
    if path.is_dir() and (path / layout.MANIFEST).exists():
        raise InputError(f"{path} lacks its {layout.JOURNAL}. Copy the whole run folder.")
    if path.is_dir() and any(path.glob(f"*/{layout.JOURNAL}")):
        raise InputError(f"{path} holds runs. Name one of them, or give `last` with --data.")
    return path


def _read(
    source: Run | Pattern | Path,
    swept: Literal["lo", "signal"] | None,
    reading: Mapping[str, Any],
    frequency: float | None,
) -> _Read:
    if isinstance(source, Run):
        patterns = source.patterns()
        if any(swept not in (None, pattern.swept) for pattern in patterns):
            raise InputError(f"{source.folder} records which horn it swept. Leave out --swept.")
        return _Read(str(source.folder), patterns, lambda: source.bench)
    read = (
        _Read(source.source, [source])
        if isinstance(source, Pattern)
        else _read_file(source, reading, frequency)
    )
    return read._replace(
        patterns=[each if swept is None else replace(each, swept=swept) for each in read.patterns]
    )


def _read_file(path: Path, reading: Mapping[str, Any], frequency: float | None) -> _Read:
    # The end of a sweep need not wait for the readers.
    from labctl.analysis.readers import read_pattern
    from labctl.analysis.readers.exports import read_export

    if (export := read_export(path, reading)) is None:
        return _Read(str(path), [read_pattern(path, frequency=frequency, **reading)])

    def bench() -> BenchConfig:
        try:  # every key is given, so that none follows another
            return load_bench("paper", merge(load_bench("paper").to_tables(), as_tables(export.bench)))
        except InputError as error:
            problem = str(error).removeprefix("--set: ")
            raise InputError(
                f"{path}: the bench that it carries is damaged. Give --bench. {problem}"
            ) from error

    return _Read(str(path), export.patterns, bench)


def _default_note(nominal: Receiver, frequency: float | None) -> str:
    origin = f"./{DEFAULT_FILE}" if DEFAULT_FILE.exists() else "the paper preset"
    if frequency is not None:
        return f"Took the bench from {origin}."
    return (
        f"Took {nominal.frequency / 1e9:g} GHz from {origin}. "
        "If that is wrong, so is every length: give --frequency."
    )


def _bench_of(runs: list[_Read], changes: Mapping[str, Any]) -> BenchConfig:
    first, *others = (load_bench(run.bench(), changes) for run in runs if run.bench)
    for run, other in zip(runs[1:], others, strict=True):
        if _geometry(other.receiver()) != _geometry(first.receiver()):
            raise InputError(
                f"{runs[0].name} and {run.name} differ in frequency, cell or horn distances, which a "
                "joint fit shares. Fit them one by one."
            )
    return first


def _geometry(receiver: Receiver) -> tuple[float, ...]:
    cell = receiver.cell
    return (
        receiver.frequency,
        cell.segments,
        cell.length,
        cell.pitch,
        receiver.lo.distance,
        receiver.signal.distance,
    )


def _number(name: str, value: Value) -> float:
    if not isinstance(value, str):
        return float(value)
    unit = unit_of(name)
    try:
        number = float(value)
    except ValueError:
        if not unit:
            raise InputError(f"{name}: {value!r} is not a plain number.") from None
    else:
        if unit != "m" or name.endswith("_m") or not number or math.isinf(number):
            return number
    try:
        return parse_measure(value, unit)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
