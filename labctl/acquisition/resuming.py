"""Going on with a run that was cut short."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from labctl.acquisition.engine import Callback, execute
from labctl.analysis.errors import InputError
from labctl.bench import Bench, open_bench
from labctl.benchfile.config import BenchConfig, merge
from labctl.benchfile.load import BenchSource, Overrides, as_tables, file_of, load_bench
from labctl.plans.core.stubs import Plan
from labctl.plans.sweeps.adaptive import adapt
from labctl.plans.sweeps.fly import fly_through
from labctl.plans.sweeps.preparation import Earlier
from labctl.plans.sweeps.schedule import Schedule
from labctl.plans.sweeps.step import step_through
from labctl.runs import sweep_data
from labctl.runs.catalog import load_run
from labctl.runs.run import Run
from labctl.runs.writer import AppendingWriter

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
    """Measure the angles that a sweep lacks, into the same folder. Without `bench`, open the run's own."""
    run = Run(load_run(run, data).folder)
    check_resumable(run)
    if bench is None:
        with reopen_bench(run) as own:
            return resume(run, own, callbacks=callbacks)
    _check_same_settings(run, bench.config)
    _check_same_instruments(run, bench)
    plan = _rest_of(run, bench)
    waveforms = any(part.start.get("waveforms") for part in run.parts)
    return execute(bench, plan, AppendingWriter(run.folder), waveforms=waveforms, callbacks=callbacks)


def _rest_of(run: Run, bench: Bench) -> Plan[None]:
    about, earlier = run.metadata, _earlier(run)
    arguments = about["plan_args"]
    md = {"plan_name": run.plan, "plan_args": arguments, "resumes": run.id}
    if about["mode"] != "step":
        return (fly_through if about["mode"] == "fly" else adapt)(bench, earlier, md, **arguments)
    planned = Schedule(about["angles"], about["directions"], about["signal_angles"])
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
    if run.status == "complete" and run.points >= len(run.metadata.get("angles", ())):
        raise InputError(f"{run.folder} is complete, so there is nothing to resume. Use `labctl fit`.")


def reopen_bench(run: Run, source: BenchSource = None, overrides: Overrides = ()) -> Bench:
    """The bench of a run. Its file is read again where it still exists, since limits may have changed."""
    origin = run.parts[-1].start["bench_origin"]
    if source is None and not origin["dry_run"] and Path(origin["file"]).is_file():
        source = origin["file"]
    changes = merge(merge(origin["overrides"], {"sim": {"faults": []}}), as_tables(overrides))
    config = load_bench(run.bench if source is None else source, changes)
    _check_same_settings(run, config)
    seed = None if origin["seed"] is None else origin["seed"] + 1_000_003  # fresh noise, still repeatable
    bench = open_bench(config, sim=origin["dry_run"], seed=seed)
    bench.origin |= {"file": file_of(source), "overrides": changes}
    return bench


def _check_same_settings(run: Run, config: BenchConfig) -> None:
    if differences := _differences(run, config):
        raise InputError(
            f"The bench differs from that of {run.folder.name}: {'; '.join(differences)}. "
            "Put the settings back, or start a new sweep."
        )


def _differences(run: Run, config: BenchConfig) -> list[str]:
    then, now = dict(_flat(run.bench.to_tables())), dict(_flat(config.to_tables()))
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
    then, now = run.metadata["instruments"], bench.metadata()["instruments"]
    differences = [
        f"{role} was {then.get(role)} and is {now.get(role)}"
        for role in then | now
        if then.get(role) != now.get(role)
    ]
    for laser in (bench.probe, bench.coupling):
        if hasattr(laser, "current") and (before := run.settings.get(laser.name, {}).get("current", [0])[0]):
            current = laser.current.get()
            if abs(current / before - 1) > CURRENT_TOLERANCE:
                differences.append(f"the current of {laser.name} was {before:g} A and is {current:g} A")
    if differences:
        raise InputError(
            f"The instruments differ from those of {run.folder.name}: {'; '.join(differences)}. "
            "Put them back, or start a new sweep."
        )
