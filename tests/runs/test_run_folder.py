import csv
import json
import shutil

import event_model
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labctl
from labctl.analysis.demodulation import demodulate
from labctl.runs.storage.journal import read_journal
from labctl.runs.sweep_data import columns


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    with labctl.open_bench("paper", ["sim.signal.angle=3deg"], sim=True, seed=1) as bench:
        return labctl.sweep(bench, -20, 20, 11, data=tmp_path_factory.mktemp("runs"), waveforms=True)


@pytest.fixture
def copy(stored, tmp_path):
    return shutil.copytree(stored.folder, tmp_path / "moved here")


def test_every_document_validates(stored):
    names = set()
    for name, document in stored.documents():
        event_model.schema_validators[event_model.DocumentNames(name)].validate(document)
        names.add(name)
    assert names == {"start", "descriptor", "event", "stream_resource", "stream_datum", "stop"}


def test_the_folder_says_what_it_is(stored):
    manifest = json.loads((stored.folder / "run.json").read_text())
    assert manifest["format"] == 1
    assert manifest["software"]["numpy"] == np.__version__
    assert (stored.folder / "SIMULATED").exists()
    assert stored.folder.name.endswith("_simulated")
    assert stored.bench.truth().signal.angle == 3
    assert (stored.status, stored.points) == ("complete", 11)


def test_a_moved_folder_opens_with_its_waveforms(copy):
    run = labctl.load_run(copy)
    table = run.table()
    for row in (0, 5, -1):
        [volts] = run.waveform(row)
        tone = demodulate(
            volts.astype(float), table["waveform_interval"][row], table["digitizer_frequency"][row]
        )
        assert tone.amplitude == pytest.approx(table["digitizer_amplitude"][row], rel=1e-3)


def test_a_run_is_found_by_id_or_as_the_last(stored):
    for name in ("last", stored.id[:4], stored.folder.name):
        assert labctl.load_run(name, stored.folder.parent).id == stored.id
    with pytest.raises(labctl.InputError, match="no run 'zz'"):
        labctl.load_run("zz", stored.folder.parent)


def test_each_point_is_on_the_disk_before_the_next_is_taken(dry_bench, tmp_path):
    seen = []

    def look(name, document):
        if name == "event":
            run = labctl.load_run("last", tmp_path)
            seen.append((run.points, run.status))

    labctl.sweep(dry_bench(), -1, 1, 3, data=tmp_path, callbacks=[look])
    assert seen[-4:] == [(1, "running"), (2, "running"), (3, "running"), (3, "running")]


def test_a_torn_journal_keeps_its_finished_points(copy):
    lines = (copy / "journal.jsonl").read_bytes().splitlines(keepends=True)
    (copy / "journal.jsonl").write_bytes(b"".join(lines[:-4]) + lines[-4][:50])
    run = labctl.load_run(copy)
    assert (run.status, run.points, run.warnings) == ("killed", 10, [])


def test_a_damaged_line_costs_only_its_own_point(copy):
    lines = (copy / "journal.jsonl").read_bytes().splitlines(keepends=True)
    lines[-3] = b"\0" * 100 + b"\n"
    (copy / "journal.jsonl").write_bytes(b"".join(lines))
    run = labctl.load_run(copy)
    assert run.points == 10
    assert f"Line {len(lines) - 2} " in run.warnings[0]
    assert labctl.resume(run).points == 11


def test_a_newer_format_is_refused_by_name(copy):
    manifest = json.loads((copy / "run.json").read_text())
    (copy / "run.json").write_text(json.dumps(manifest | {"format": 2}))
    with pytest.raises(labctl.InputError, match="Upgrade labctl"):
        labctl.load_run(copy)


@given(
    st.lists(
        st.binary(max_size=20) | st.sampled_from([b'["event",{}]', b'["start",{}]', b'["stop",3]', b"[[]]"])
    )
)
def test_a_journal_of_garbage_is_a_named_error(stored, tmp_path_factory, lines):
    folder = tmp_path_factory.mktemp("garbage")
    shutil.copy(stored.folder / "run.json", folder)
    (folder / "journal.jsonl").write_bytes(b"\n".join(lines))
    with pytest.raises(labctl.InputError):
        labctl.load_run(folder).patterns()


def test_exports_hold_the_same_numbers(stored, tmp_path):
    with labctl.export(stored, tmp_path / "run.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[:3] == ["lo_angle_deg", "amplitude_v", "sigma_v"]
    assert [float(row["amplitude_v"]) for row in rows] == list(columns(stored)["amplitude_v"])
    assert {row["simulated"] for row in rows} == {"1"}
    assert list(read_journal(labctl.export(stored, tmp_path / "run.jsonl"))) == list(stored.documents())


def test_an_export_never_replaces_a_journal(copy):
    with pytest.raises(labctl.InputError, match="never replaced"):
        labctl.export(copy, copy / "journal.jsonl")


def test_a_seed_repeats_the_data_even_with_drift(dry_bench, tmp_path):
    first, again, other = (
        columns(labctl.sweep(dry_bench("sim.flaws.power_drift=1/min", seed=seed), -9, 9, 7, data=tmp_path))
        for seed in (5, 5, 6)
    )
    assert all(list(first[key]) == list(again[key]) for key in first)
    assert list(first["amplitude_v"]) != list(other["amplitude_v"])
