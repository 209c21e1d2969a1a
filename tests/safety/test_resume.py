import re
import shutil

import numpy as np
import pytest

import labctl
from labctl.runs.sweep_data import columns


@pytest.fixture(scope="module")
def cut_short(tmp_path_factory):
    data = tmp_path_factory.mktemp("runs")
    overrides = ["sim.faults=['rail:stall@14']", "sim.signal.angle=-8deg"]
    with (
        labctl.open_bench("paper", overrides, sim=True, seed=2) as bench,
        pytest.raises(labctl.InstrumentError),
    ):
        labctl.sweep(bench, -30, 30, 31, data=data)
    return labctl.load_run("last", data)


@pytest.fixture
def folder(cut_short, tmp_path):
    return shutil.copytree(cut_short.folder, tmp_path / "runs" / cut_short.folder.name)


def test_a_run_that_was_cut_short_fits_as_it_is(cut_short):
    assert 10 < cut_short.points < 31
    assert labctl.fit(cut_short).parameters["signal_angle_deg"].value == pytest.approx(-8, abs=0.3)


def test_resume_goes_on_from_the_next_angle(labctl, cut_short, folder):
    [result] = labctl("resume", cut_short.id[:6], "--json").objects
    assert (result["points"], result["id"]) == (31, cut_short.id)
    table = columns(type(cut_short)(folder))
    assert table["lo_angle_deg"] == pytest.approx(np.linspace(-30, 30, 31), abs=1e-3)
    assert list(table["amplitude_v"][: cut_short.points]) == list(columns(cut_short)["amplitude_v"])
    assert not any("has changed" in warning for warning in result["warnings"])
    assert "is complete" in labctl("resume", "last", exit_code=2).stderr


def test_resume_refuses_other_settings_and_leaves_the_run_alone(labctl, folder):
    before = (folder / "journal.jsonl").read_bytes()
    message = labctl("resume", "last", "--set", "lo.power=-15dBm", exit_code=2).stderr
    assert "lo.power was -17" in message
    assert (folder / "journal.jsonl").read_bytes() == before


def test_resume_reveals_a_change_of_gain(labctl, folder):
    [result] = labctl("resume", "last", "--set", "sim.signal.field=139.41uV/m", "--json").objects
    changes = [float(change) for change in re.findall(r"changed by (\S+)", " ".join(result["warnings"]))]
    assert changes == pytest.approx([-10, -10], abs=4)


def test_resume_reveals_that_the_rails_zero_has_moved(labctl, folder):
    [result] = labctl("resume", "last", "--set", "sim.flaws.zero_error=0.5deg", "--json").objects
    assert any("the rail's zero has changed" in warning for warning in result["warnings"])


def test_a_lost_start_of_a_resume_costs_no_point(folder):
    journal = labctl.resume(folder).folder / "journal.jsonl"
    first, _, rest = journal.read_bytes().rpartition(b'["start"')
    journal.write_bytes(first + rest)
    assert labctl.load_run(folder).points == 31


@pytest.mark.parametrize("mode", ["fly", "adaptive"])
def test_every_mode_resumes_from_the_command_line(labctl, mode):
    arc = ("--start", -20, "--stop", 20, "--points", 25, "--set", "sim.signal.angle=4deg", "--seed", 1)
    labctl("sweep", "--sim", "--mode", mode, *arc, "--fault", "rail:stall@5.5", exit_code=3)
    assert 0 < labctl("runs", "--json").objects[0]["points"] < 25
    [result] = labctl("resume", "last", "--json").objects
    angle = result["fit"]["parameters"]["signal_angle_deg"]
    assert (result["mode"], result["points"]) == (mode, 25)
    assert abs(angle["value"] - 4) < 4 * angle["sigma_noise"] < 0.2
