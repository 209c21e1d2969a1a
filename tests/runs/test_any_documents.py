"""RunWriter stores whatever Bluesky sends, whatever happens to the folder meanwhile."""

import os
import shutil
import time
from pathlib import Path

import event_model
import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky import preprocessors as bpp
from bluesky.utils import Msg, RunEngineInterrupted
from ophyd import Component, Device, Signal

import labctl
from labctl import plans
from labctl.runs.catalog import next_scan_id

posix_only = pytest.mark.skipif(os.name == "nt", reason="Windows refuses this while the journal is open")


@pytest.fixture
def writer(engine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    writer = labctl.RunWriter("runs")
    engine.subscribe(writer)
    return writer


def take(*values):
    meter = take.meter
    for value in values:
        meter.put(value)
        yield from bps.trigger_and_read([meter])


take.meter = Signal(name="meter", value=0.0)


def stored(run):
    return run.table()["meter"].tolist()


def test_interleaved_runs_keep_their_own_points(engine, writer):
    def plan():
        for key in "ab":
            yield Msg("open_run", run=key, plan_name=key)
        for value, key in enumerate("abbab"):
            yield from bpp.set_run_key_wrapper(take(float(value)), key)
        yield Msg("close_run", run="a")
        yield from bpp.set_run_key_wrapper(take(9.0), "b")
        yield Msg("close_run", run="b")

    engine(plan())
    runs = labctl.list_runs(status="complete")
    assert {run.plan: stored(run) for run in runs} == {"a": [0, 3], "b": [1, 2, 4, 9]}


def test_a_device_configured_in_mid_run_loses_no_point(engine, writer, tmp_path):
    class Meter(Device):
        level = Component(Signal, value=1.0)
        gain = Component(Signal, value=1, kind="config")

    meter = Meter(name="m")

    def plan():
        for gain in (1, 2, 3):
            yield from bps.configure(meter, {"gain": gain})
            meter.level.put(float(gain))
            yield from bps.trigger_and_read([meter])

    engine(bpp.run_wrapper(plan()))
    assert labctl.export("last", "m.csv").read_text().split() == ["m_level", "1.0", "2.0", "3.0"]


def test_a_monitor_keeps_its_values_across_a_pause(engine, writer):
    watched = Signal(name="watched", value=0.0)

    def plan():
        yield from bps.checkpoint()
        watched.put(1.0)
        yield from bps.pause()
        watched.put(2.0)

    with pytest.raises(RunEngineInterrupted):
        engine(bpp.monitor_during_wrapper(bpp.run_wrapper(plan()), [watched]))
    engine.resume()
    assert {1.0, 2.0} <= set(labctl.load_run().table("watched_monitor")["watched"])


def test_pages_and_external_data_are_stored_in_order(writer):
    run = event_model.compose_run()
    keys = {"meter": {"source": "", "dtype": "number", "shape": []}}
    stream = run.compose_descriptor(name="primary", data_keys=keys)
    resource = run.compose_resource(spec="X", root="/", resource_path="x", resource_kwargs={})
    frames = run.compose_stream_resource(mimetype="x/y", uri="file:///x.h5", data_key="x", parameters={})
    values, times = {"meter": np.arange(3, dtype=np.float32)}, [time.time()] * 3
    documents = [
        ("start", run.start_doc),
        ("descriptor", stream.descriptor_doc),
        ("resource", {key: value for key, value in resource.resource_doc.items() if key != "run_start"}),
        ("datum", resource.compose_datum(datum_kwargs={})),
        ("stream_resource", frames.stream_resource_doc),
        ("stream_datum", frames.compose_stream_datum({"start": 0, "stop": 3}, {"start": 1, "stop": 4})),
        ("event_page", stream.compose_event_page(values, {"meter": times}, time=times, validate=False)),
        ("stop", run.compose_stop()),
    ]
    for document in documents:
        writer(*document)
    run = labctl.load_run()
    assert [name for name, _ in run.documents()] == [name for name, _ in documents]
    assert (stored(run), run.status, run.warnings) == ([0, 1, 2], "complete", [])
    assert labctl.export(run, "pages.nxs").exists()


def test_ragged_readings_and_foreign_metadata(engine, writer):
    md = {
        "bench": "table 2",
        "mode": "TM01",
        "fields": {"lo": 3},
        "hints": {"fields": 4},
        "n": np.int8(3),
    }
    engine(bpp.run_wrapper(take(np.arange(2), np.arange(3), [1.0, np.nan]), md=md))
    run = labctl.load_run()
    assert stored(run) == [[0, 1], [0, 1, 2], [1.0, None]]
    assert (run.is_sweep, run.metadata["bench"], run.metadata["n"]) == (False, "table 2", 3)
    for name in ("a.csv", "a.nxs"):
        assert labctl.export(run, name).exists()
    assert "table 2" not in labctl.report(run, "a.html").read_text("utf-8")


def test_a_run_of_arrays_alone_is_not_exported_as_an_empty_table(engine, writer):
    engine(bpp.run_wrapper(take(np.arange(2), np.arange(2))))
    assert stored(labctl.load_run()) == [[0, 1], [0, 1]]
    with pytest.raises(labctl.InputError, match="single values"):
        labctl.export("last", "a.csv")


def test_a_faulty_reading_of_a_stock_plan_is_flagged(engine, writer):
    fault, incident = (
        Signal(name="bench_fault", value=""),
        Signal(name="incident", value="The lock was lost."),
    )

    def plan():
        for text in ("", "probe: unlocked", ""):
            fault.put(text)
            yield from bps.trigger_and_read([fault])
        yield from bps.trigger_and_read([incident], "incidents")

    engine(bpp.run_wrapper(plan()))
    assert [row[-1] for row in labctl.export("last", "a.csv").read_text().splitlines()[1:]] == ["0", "1", "0"]
    assert labctl.load_run().warnings == ["The lock was lost."]


def replace_by(journal, content):
    journal.with_name("copy").write_bytes(content)
    journal.with_name("copy").replace(journal)


def replace_folder(journal, old):
    copy = shutil.copytree(journal.parent, "copy")
    shutil.rmtree(journal.parent)
    Path(copy).rename(journal.parent)


MISHAPS = {
    "copy": lambda journal, old: replace_by(journal, journal.read_bytes()),
    "stale copy": replace_by,
    "stale in place": lambda journal, old: journal.write_bytes(old),
    "truncated": lambda journal, old: os.truncate(journal, 10),
    "deleted": lambda journal, old: journal.unlink(),
    "folder renamed": lambda journal, old: journal.parent.rename(journal.parent.with_name("other")),
    "folder removed": lambda journal, old: shutil.rmtree(journal.parent),
    "folder replaced": replace_folder,
    "chdir": lambda journal, old: os.chdir(journal.parent),
}


@posix_only
@pytest.mark.parametrize("mishap", MISHAPS)
def test_every_point_survives(engine, writer, tmp_path, mishap):
    def plan():
        yield from take(1.0)
        old = (journal := writer.folder / "journal.jsonl").read_bytes()
        yield from take(2.0)
        MISHAPS[mishap](journal, old)
        yield from take(3.0)
        assert labctl.load_run(writer.folder).status == "running"

    engine(bpp.run_wrapper(plan()))
    [run] = labctl.list_runs(tmp_path / "runs")
    assert (stored(run), run.status, run.warnings) == ([1, 2, 3], "complete", [])
    assert writer.folder.samefile(run.folder)
    assert not (run.folder / ".writing").exists()
    assert not [fd for fd in Path("/proc/self/fd").glob("*") if tmp_path in fd.resolve().parents]


@posix_only
def test_a_moved_data_folder_stops_the_run(engine, writer):
    def plan():
        yield from take(1.0)
        Path("runs").rename("moved")
        yield from take(2.0, 3.0)

    with pytest.raises(labctl.StorageError, match="moved or removed"):
        engine(bpp.run_wrapper(plan()))
    assert (stored(run := labctl.load_run("last", "moved")), run.status) == ([1, 2], "failed")


def test_a_stale_waveform_file_stops_the_run(dry_bench, tmp_path):
    copies = []

    def sync(name, document):
        if name == "stream_datum":
            [path] = tmp_path.glob("*/*.h5")
            copies.append(path.read_bytes())
            path.write_bytes(copies[0])

    with pytest.raises(labctl.StorageError, match="waveforms are lost"):
        labctl.sweep(dry_bench(), -1, 1, 4, data=tmp_path, waveforms=True, callbacks=[sync])


def test_points_of_a_run_whose_start_was_missed_are_refused(writer):
    with pytest.raises(labctl.StorageError, match="before the run starts"):
        writer("event", {"descriptor": "unknown"})


def test_a_held_run_follows_its_folder_and_asking_writes_nothing(engine, writer):
    def plan():
        yield from take(1.0)
        held.append(labctl.load_run())
        assert (stored(held[0]), held[0].status) == ([1], "running")
        yield from take(2.0)

    held = []
    engine(bpp.run_wrapper(plan()))
    [run] = held
    run.table()["meter"][:] = 0
    assert (stored(run), run.status) == ([1, 2], "complete")
    journal = run.folder / "journal.jsonl"
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:-1]))
    before = {path: path.stat().st_mtime_ns for path in (run.folder, *run.folder.iterdir())}
    assert run.status == "killed"
    assert {path: path.stat().st_mtime_ns for path in (run.folder, *run.folder.iterdir())} == before


@pytest.mark.parametrize("name", ["count", "angle_sweep", "fly_sweep", "adaptive_sweep"])
def test_a_stopped_plan_is_not_complete(engine, writer, dry_bench, name):
    def pause(message):
        due = message.command == "checkpoint" and writer.folder and labctl.load_run().points >= 2
        if due and not paused:
            paused.append(message)
            return None, bps.pause()
        return None, None

    paused = []
    plan = bp.count([take.meter], 50) if name == "count" else getattr(plans, name)(dry_bench(), -20, 20, 41)
    with pytest.raises(RunEngineInterrupted):
        engine(bpp.plan_mutator(plan, pause))
    engine.stop()
    assert [run.status for run in labctl.list_runs()] == ["interrupted"]


def test_scan_ids_go_on_from_the_newest_readable_run(engine, writer):
    assert next_scan_id("runs") == 1
    for number in (7, 3):
        engine(bp.count([take.meter]), scan_id=number)
    writer.folder.rename("runs/0 renamed")
    Path("runs/9999-01-01_000000_broken").mkdir()
    Path("runs/9999-01-01_000000_broken/journal.jsonl").write_text("?")
    assert next_scan_id("runs") == 4
