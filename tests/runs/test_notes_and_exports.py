import csv
import shutil
from datetime import datetime, timedelta

import h5py
import numpy as np
import pytest
from bluesky import plans as bp
from ophyd import Signal

import labctl as api
from labctl.plans import guarded
from labctl.runs.sweep_data import columns

HOSTILE = '=HYPERLINK("x");-1 <b>\x1b[31m \N{GREEK SMALL LETTER MU}'


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    with api.open_bench("paper", sim=True, seed=1) as bench:
        bench.attachments.append(Signal(name="+label", value=HOSTILE))
        data = tmp_path_factory.mktemp("runs")
        return api.sweep(bench, -20, 20, 11, data=data, waveforms=True, note=HOSTILE, tags=["cell-7"])


@pytest.fixture
def copy(stored, tmp_path):
    return shutil.copytree(stored.folder, tmp_path / "runs" / "renamed")


def test_notes_and_tags_are_added_without_touching_the_journal(labctl, stored, copy):
    labctl("note", "last", "absorber moved", "--tag", "good", "--untag", "cell-7")
    [shown] = labctl("note", copy, "--json").objects
    assert [note["text"] for note in shown["notes"]] == [HOSTILE, "absorber moved"]
    assert shown["tags"] == ["good"]
    assert (copy / "journal.jsonl").read_bytes() == (stored.folder / "journal.jsonl").read_bytes()
    assert "is no tag" in labctl("note", "last", "--tag", "two words", exit_code=2).stderr


@pytest.mark.parametrize(
    ("arguments", "count"),
    [
        (
            [
                "--tag",
                "cell-7",
                "--status",
                "complete",
                "--simulated",
                "--plan",
                "sweep",
                "--text",
                "hyperlink",
            ],
            1,
        ),
        (["--tag", "cell-7", "--tag", "other"], 0),
        (["--status", "failed"], 0),
        (["--measured"], 0),
        (["--text", "absent"], 0),
        (["--since", f"{datetime.now() - timedelta(days=2):%Y-%m-%d}"], 1),
        (["--since", f"{datetime.now() + timedelta(days=2):%Y-%m-%d}"], 0),
    ],
)
def test_runs_filters(labctl, copy, arguments, count):
    assert len(labctl("runs", *arguments, "--json").objects) == count


def test_a_note_cannot_steer_the_terminal_or_a_notebook(labctl, stored, copy):
    assert "\\x1b[31m" in labctl("runs").stdout
    assert "&lt;b&gt;" in stored._repr_html_()


def test_a_broken_folder_does_not_hide_the_others(labctl, copy):
    broken = shutil.copytree(copy, copy.with_name("broken"))
    for name in ("run.json", "journal.jsonl"):
        (broken / name).write_text("{")
    result = labctl("runs", "--json")
    assert len(result.objects) == 1
    assert "broken" in result.stderr


def test_text_in_a_csv_is_no_formula(stored, tmp_path):
    with api.export(stored, tmp_path / "run.csv").open(encoding="utf-8", newline="") as file:
        first = next(csv.DictReader(file))
    assert first["'+label"] == "'" + HOSTILE.replace(";", ";'")
    assert float(first["lo_angle_deg"]) == pytest.approx(-20, abs=1e-3)


def test_a_csv_export_fits_as_its_run_does(stored, tmp_path):
    from_file, from_run = api.fit(api.export(stored, tmp_path / "run.csv")), api.fit(stored)
    assert from_file.simulated
    for name in ("signal_angle_deg", "length_m"):
        assert from_file.parameters[name].to_dict() == pytest.approx(
            from_run.parameters[name].to_dict(), 1e-3
        )


def test_nexus_has_units_errors_and_a_default_plot(stored, tmp_path):
    with h5py.File(api.export(stored, tmp_path / "run.nxs")) as file:
        entry = file[file.attrs["default"]]
        data = entry[entry.attrs["default"]]
        signal, axis = data[data.attrs["signal"]], data[data.attrs["axes"]]
        assert (signal.attrs["units"], axis.attrs["units"]) == ("V", "degree")
        assert list(signal) == list(columns(stored)["amplitude_v"])
        assert list(data[data.attrs["signal"] + "_errors"]) == list(columns(stored)["sigma_v"])
        assert entry["instrument/lo/settings/power"][()] == -17
        assert entry["note_1/description"][()].decode() == HOSTILE
        assert b"SIMULATED" in entry["title"][()]
        assert np.array_equal(entry["readings/waveforms/row_3"], stored.waveform(3))


def test_nexusformat_counts_no_errors(stored, tmp_path):
    nexus = pytest.importorskip("nexusformat.nexus", reason="needs the extra `proof`")
    root = nexus.nxload(api.export(stored, tmp_path / "run.nxs"))
    assert root.check(level="error")[1] == 0
    assert root.plottable_data.nxsignal.nxname == "amplitude"


def test_points_convert_to_pandas_and_xarray(stored):
    pytest.importorskip("xarray", reason="needs the extra `frames`")
    frame, dataset = stored.to_pandas(), stored.to_xarray()
    assert frame.loc[frame.amplitude_v.idxmax(), "lo_angle_deg"] == 0
    assert frame.attrs["units"]["sigma_v"] == "V"
    assert dataset.amplitude_v.idxmax().item() == 0
    assert dataset.lo_angle_deg.attrs["units"] == "deg"


def test_a_stock_scan_is_stored_and_exported_too(dry_bench, engine, tmp_path):
    bench, writer = dry_bench(), api.RunWriter(tmp_path)
    engine.subscribe(writer)
    engine(guarded(bench, bp.scan([bench.digitizer], bench.rail, -1, 1, 3)))
    run = api.load_run(writer.folder)
    assert run.simulated
    assert "digitizer_dc" in api.export(run, tmp_path / "scan.csv").read_text()
    with h5py.File(api.export(run, tmp_path / "scan.nxs")) as file:
        assert list(file["entry/data/rail"]) == pytest.approx([-1, 0, 1], abs=1e-3)
    with pytest.raises(api.InputError, match="not a sweep"):
        api.fit(run)
