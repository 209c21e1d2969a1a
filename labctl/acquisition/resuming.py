"""`labctl.resume`: measures the angles that an interrupted sweep lacks, on the same settings."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from labctl.acquisition.engine import Callback, execute
from labctl.analysis.errors import InputError
from labctl.analysis.start_record import StartRecord
from labctl.bench import Bench, open_bench
from labctl.benchfile.config import BenchConfig, merge
from labctl.benchfile.load import BenchSource, Overrides, as_tables, file_of, load_bench
from labctl.benchfile.units import format_measure
from labctl.devices.registry import described_driver
from labctl.plans.core.stubs import Plan
from labctl.plans.sweeps.adaptive import adapt
from labctl.plans.sweeps.fly import fly_through
from labctl.plans.sweeps.preparation import Earlier
from labctl.plans.sweeps.schedule import Schedule
from labctl.plans.sweeps.step import step_through
from labctl.runs import sweep_data
from labctl.runs.catalog import load_run
from labctl.runs.run import Run
from labctl.runs.storage.writer import AppendingWriter

# These say how an instrument is reached and what it may do, but not what it measures.
FREE_TO_CHANGE = {
    "address",
    "timeout",
    "baud",
    "max_power",
    "max_current",
    "min_angle",
    "max_angle",
    "keep_out",
    "zero_sigma",
}
CURRENT_TOLERANCE = 0.02  # a lock steers a laser's current a little


def resume(
    run: str | Path | Run = "last",
    bench: Bench | None = None,
    *,
    data: str | Path = "runs",
    callbacks: Iterable[Callback] = (),
) -> Run:
    """Measure the points that an interrupted sweep lacks, and add them to its run folder.

    Parameters
    ----------
    run : str, Path or Run
        The sweep: a run, its folder, a prefix of its id, or "last".
    bench : Bench, optional
        An open bench with the run's settings and instruments. By default the run's own is opened and closed.
    data : str or Path
        The folder that holds the run folders.
    callbacks : iterable of callable
        Bluesky callbacks, each called with ``(name, document)``.

    Returns
    -------
    Run
        The whole run, with the old points and the new.

    Raises
    ------
    InputError
        If the run is complete, still running or not a sweep, or if settings or instruments have changed.

    Examples
    --------
    >>> fault = {"sim.faults": ["rail:stall@5s"]}
    >>> with labctl.open_bench("paper", fault, sim=True, seed=1) as bench:
    ...     labctl.sweep(bench, -20, 20, 5)
    Traceback (most recent call last):
    labctl.analysis.errors.InstrumentError: rail: ...
    >>> run = labctl.resume("last")
    >>> run.status, run.points
    ('complete', 5)
    """
    run = Run(load_run(run, data).folder)
    check_resumable(run)
    if bench is None:
        with reopen_bench(run) as own:
            return resume(run, own, callbacks=callbacks)
    _check_same_settings(run, bench.config_in_force())
    _check_same_instruments(run, bench)
    waveforms = any(part.record.waveforms for part in run.parts)
    scan_id = run.metadata.get("scan_id")
    return execute(
        bench,
        _rest_of(run, bench, waveforms),
        AppendingWriter(run.folder),
        waveforms=waveforms,
        callbacks=callbacks,
        scan_id=scan_id if isinstance(scan_id, int) else None,
    )


def _rest_of(run: Run, bench: Bench, waveforms: bool) -> Plan[None]:
    first, earlier = run.record, _earlier(run)
    arguments = first.plan_args or {}
    md = StartRecord(plan_name=run.plan, plan_args=arguments, resumes=run.id, waveforms=waveforms).into({})
    if first.mode != "step":
        return (fly_through if first.mode == "fly" else adapt)(bench, earlier, md, **arguments)
    planned = Schedule(first.angles or [], first.directions or [], first.signal_angles or [])
    return step_through(bench, planned, arguments.get("reference_every", 0), earlier, md)


def _earlier(run: Run) -> Earlier:
    if not run.points:
        return Earlier()
    table = sweep_data.columns(run)
    # Those of the first pattern were taken with both horns as they will stand for the check.
    comparable = ~table["flagged"] & (sweep_data.pattern_numbers(run, table) == 0)
    angles, first = np.unique(table["lo_angle_deg"][comparable].round(1), return_index=True)
    rows = np.flatnonzero(comparable)[first]
    amplitudes, telling = table["amplitude_v"][rows], []
    if rows.size:  # the strongest point shows a change of gain, and the steepest one of the rail's zero
        slopes = abs(np.gradient(amplitudes, angles)) if rows.size > 1 else amplitudes
        telling = sorted(
            {rows[amplitudes.argmax()], rows[(slopes * (amplitudes > amplitudes.max() / 4)).argmax()]}
        )
    references = sweep_data.readings(run, "reference")["lo_angle_deg"] if run.events("reference") else [None]
    return Earlier(
        columns={name: column.tolist() for name, column in table.items()},
        rechecks=[(int(table["point"][row]), float(table["lo_angle_deg"][row])) for row in telling],
        reference_angle=references[0],
    )


def check_resumable(run: Run) -> None:
    if not run.is_sweep:
        raise InputError(f"{run.folder} is a run of {run.plan}, which cannot be resumed. Start it again.")
    if run.status == "running":
        raise InputError(f"{run.folder} is still running. Wait for it, or stop it.")
    if run.status == "complete" and run.points >= len(run.record.angles or ()):
        raise InputError(f"{run.folder} is complete, so there is nothing to resume. Use `labctl fit`.")


def reopen_bench(run: Run, source: BenchSource = None, overrides: Overrides = ()) -> Bench:
    """The bench of a run. Its file is read again where it still exists, since limits may have changed."""
    origin = next(part.record.bench_origin for part in reversed(run.parts) if part.record.bench_origin)
    named = source is not None
    if source is None and not origin["dry_run"] and Path(origin["file"]).is_file():
        source = origin["file"]
    overrides = as_tables(overrides)
    changes = merge(merge(origin["overrides"], _unrecorded(run) | {"sim": {"faults": []}}), overrides)
    if origin["dry_run"] and run.bench.sim.room_seed is not None:  # the same room, even from another file
        changes = merge({"sim": {"room_seed": run.bench.sim.room_seed}}, changes)
    config = load_bench(run.bench if source is None else source, changes)
    _check_same_settings(run, config)
    if not origin["dry_run"]:
        came_with_run = not named and Path(origin["file"]).resolve().is_relative_to(run.folder.resolve())
        _check_own_descriptions(config, None if came_with_run else source, overrides)
    seed = None if origin["seed"] is None else origin["seed"] + 1_000_003  # fresh noise, still repeatable
    bench = open_bench(config, sim=origin["dry_run"], seed=seed)
    bench.origin |= {"file": file_of(source), "overrides": changes}
    return bench


def _check_own_descriptions(config: BenchConfig, source: BenchSource, overrides: Overrides) -> None:
    """The run may be someone else's, so it never chooses the commands to send or the class to import."""
    for role, table in config.instruments.by_role().items():
        if described_driver(role, table.driver):
            own = getattr(load_bench("paper" if source is None else source, overrides).instruments, role)
            if (own.driver, own.options) != (table.driver, table.options):
                raise InputError(
                    f"instruments.{role}: the driver {table.driver} takes its options from your own bench "
                    "file, and never from a run. Name that file with --bench, and repeat any --set."
                )


def _unrecorded(run: Run) -> dict[str, Any]:
    """The first release stored the file's window and averages, even where the digitizer had others."""
    stored, used = run.bench.instruments.digitizer, run.settings.get("digitizer", {})
    (window, unit), (averages, _) = used.get("window", (0, "")), used.get("averages", (stored.averages, ""))
    if unit != "s" or not run.record.fields or "dc_sigma" not in run.record.fields:  # not a digitizer of ours
        return {}
    changes: dict[str, Any] = {}
    if window != stored.window:
        changes["instruments.digitizer.window"] = format_measure(window, "s")
    if averages != stored.averages:
        changes["instruments.digitizer.averages"] = averages
    return as_tables(changes)


def _check_same_settings(run: Run, config: BenchConfig) -> None:
    if differences := _differences(run, config):
        raise InputError(
            f"The bench differs from that of {run.folder.name}: {'; '.join(differences)}. "
            "Put the settings back, or start a new sweep."
        )


def _differences(run: Run, config: BenchConfig) -> list[str]:
    then, now = (
        dict(_flat(load_bench(run.bench, _unrecorded(run)).to_tables())),
        dict(_flat(config.to_tables())),
    )
    return [
        f"{key} was {then.get(key, 'not set')} and is {now.get(key, 'not set')}"
        for key in sorted(then | now)
        if then.get(key) != now.get(key)
        and not key.startswith("sim.")
        and key.rpartition(".")[2] not in FREE_TO_CHANGE
    ]


def _flat(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tables.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _check_same_instruments(run: Run, bench: Bench) -> None:
    bench.connect()
    then, now = run.record.instruments or {}, bench.record().instruments or {}
    differences = [
        f"{role} was {then.get(role)} and is {now.get(role)}"
        for role in then | now
        if then.get(role) != now.get(role)
    ]
    for role, laser in bench.lasers().items():
        if before := run.settings.get(role, {}).get("current", [0])[0]:
            current = laser.current.get()
            if abs(current / before - 1) > CURRENT_TOLERANCE:
                differences.append(f"the current of {role} was {before:g} A and is {current:g} A")
    if differences:
        raise InputError(
            f"The instruments differ from those of {run.folder.name}: {'; '.join(differences)}. "
            "Put them back, or start a new sweep."
        )
