"""Damage to one line of a run folder costs only that line."""

import errno
import json
import shutil

import pytest

import labctl
from labctl.runs.storage.files import write_whole
from labctl.runs.sweep_data import columns


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    with labctl.open_bench("paper", sim=True, seed=1) as bench:
        return labctl.sweep(bench, -8, 8, 5, data=tmp_path_factory.mktemp("runs"), waveforms=True)


@pytest.fixture
def folder(stored, tmp_path):
    return shutil.copytree(stored.folder, tmp_path / "run")


def lines_of(run):
    return (run.folder / "journal.jsonl").read_bytes().splitlines(keepends=True)


@pytest.mark.parametrize("backup", [True, False], ids=["with headers.bak", "as the first release stored it"])
def test_each_line_in_turn(stored, folder, tmp_path, backup):
    if not backup:
        (folder / "headers.bak").unlink()
    lines, points = lines_of(stored), {e["uid"]: e["data"]["digitizer_amplitude"] for e in stored.events()}
    for at, (name, document) in enumerate(map(json.loads, lines)):
        (folder / "journal.jsonl").write_bytes(b"".join([*lines[:at], b"\0\xff?\n", *lines[at + 1 :]]))
        run = labctl.load_run(folder)
        expected = [value for uid, value in points.items() if uid != document["uid"]]
        assert run.table()["digitizer_amplitude"].tolist() == expected, name
        assert f"Line {at + 1} " in run.warnings[0]
        assert run.simulated
        assert labctl.export(run, tmp_path / "run.nxs").exists()
        if backup or name != "start":
            assert run.patterns()[0].value.tolist() == expected
        if backup:
            assert sum(map(run.has_waveform, range(run.points))) == len(expected) - (name == "stream_datum")


def test_a_lost_line_end_costs_nothing(stored, folder):
    lines = lines_of(stored)
    (folder / "journal.jsonl").write_bytes(b"".join([*lines[:-5], lines[-5][:-1], b"\0", *lines[-4:]]))
    run = labctl.load_run(folder)
    assert (run.points, len(run.warnings), run.has_waveform(4)) == (5, 1, True)


@pytest.mark.parametrize("key", [b'"seq_num"', b'"point"', b'"event"'])
def test_damage_that_leaves_valid_json(stored, folder, key):
    lines = lines_of(stored)
    lines[-3] = lines[-3].replace(key, key.upper(), 1)
    (folder / "journal.jsonl").write_bytes(b"".join(lines))
    run = labctl.load_run(folder)
    assert (columns(run)["point"].tolist(), len(run.warnings)) == ([0, 1, 2, 3], 1)


def test_a_line_that_is_gone_is_missed(stored, folder):
    lines = lines_of(stored)
    (folder / "journal.jsonl").write_bytes(b"".join(lines[:-3] + lines[-2:]))
    assert "lacks 1 of the events" in labctl.load_run(folder).warnings[0]


def test_a_damaged_manifest_bench_or_note(stored, folder):
    labctl.load_run(folder).annotate("kept")
    (folder / "notes.jsonl").write_bytes(b"?\n" + (folder / "notes.jsonl").read_bytes())
    for name in ("run.json", "bench.toml"):
        (folder / name).write_text("{")
    [run] = labctl.list_runs(folder.parent)
    assert (run.id, run.started, run.points, run.notes[0].text) == (stored.id, stored.started, 5, "kept")
    assert run.bench == stored.bench
    assert ["run.json" in run.warnings[0], "notes.jsonl" in run.warnings[1]] == [True, True]


def test_a_dry_run_keeps_its_mark_under_the_keywords_of_a_run_engine(stored, tmp_path):
    writer = labctl.RunWriter(tmp_path)
    writer("start", stored.metadata | {"mode": "TM01", "simulated": False, "bench": {"table": None}})
    writer.close()
    [run] = labctl.list_runs(tmp_path, simulated=True)
    assert (run.is_sweep, run.points, (run.folder / "SIMULATED").exists()) == (False, 0, True)


@pytest.mark.parametrize(
    ("number", "error"), [(errno.ENOSPC, labctl.StorageError), (errno.EACCES, labctl.InputError)]
)
def test_a_failed_write_keeps_the_old_file(tmp_path, number, error):
    def write(path):
        path.write_text("half")
        raise OSError(number, "refused")

    (out := tmp_path / "out.csv").write_text("old")
    with pytest.raises(error):
        write_whole(out, write)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_failed_tune_up_names_its_cause(stored, tmp_path):
    from labctl.results.tune_results import analyse_tuning

    start = stored.metadata | {"uid": "1", "time": 1e9, "plan_name": "lo_optimisation"}
    writer = labctl.RunWriter(tmp_path)
    writer("start", start | {"window": 1e-4, "averages": 1})
    writer("stop", {"run_start": "1", "time": 1e9, "exit_status": "fail", "reason": "probe: lost its lock."})
    with pytest.raises(labctl.LabctlError, match="The run failed: probe: lost its lock"):
        analyse_tuning(writer.folder)
