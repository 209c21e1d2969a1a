import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from fit_cases import ANGLES, Cell, measure

from labctl.acquisition.sweeping import sweep
from labctl.results.source_fit import fit

AT = ("--frequency", "6.9458GHz")


@pytest.fixture
def table(tmp_path):
    def write(name="sweep.csv", angle=12.0):
        readings = measure(np.random.default_rng(len(name)), Cell(angle, 0.15).plane(), 0.01)
        rows = np.column_stack([ANGLES, readings])
        np.savetxt(tmp_path / name, rows, delimiter=",", header="angle (deg),amplitude (V)", comments="")
        return name

    return write


def within(estimate, truth):
    return abs(estimate["value"] - truth) < 3.5 * estimate["sigma"]


def test_a_run_is_fitted_from_its_readings_alone(labctl, dry_bench):
    run = sweep(dry_bench("sim.signal.angle=12deg", "sim.cell.length=15cm"), points=31)
    [result] = labctl("fit", run.id[:6], "--json", "--figure", "run.svg").objects
    assert within(result["parameters"]["signal_angle_deg"], 12)
    assert within(result["parameters"]["length_m"], 0.15)
    assert (result["verdict"], result["nominal"]["length_m"]) == ("consistent", 0.16)
    assert "SIMULATED" in Path("run.svg").read_text("utf-8")
    assert fit("last").parameters == fit(run.folder).parameters == fit([run]).parameters
    assert "is for tables" in labctl("fit", "last", "--quantity", "db", exit_code=2).stderr


def test_a_bad_file_loses_no_other_result(labctl, table):
    Path("bad.csv").write_text("no numbers here")
    done = labctl(
        "fit", table("a.csv"), "bad.csv", "gone.csv", table("bb.csv", -20), *AT, "--json", exit_code=2
    )
    first, second = (result["parameters"]["signal_angle_deg"] for result in done.objects)
    assert within(first, 12) and within(second, -20)
    assert "bad.csv" in done.stderr and "gone.csv" in done.stderr


def test_without_a_frequency_the_bench_is_named(labctl, table):
    assert "6.9458 GHz from the paper preset" in labctl("fit", table()).stderr
    Path("bench.toml").write_text('[lo]\nfrequency = "13.8916 GHz"')
    done = labctl("fit", table(), "--json")
    assert "13.8916 GHz from ./bench.toml" in done.stderr
    assert within(done.objects[0]["parameters"]["length_m"], 0.075)


def test_constraints_take_units(labctl, table):
    options = ("--fix", "length=150mm", "--bound", "signal_angle=0:0.5rad", "--bound", "amplitude=500mV:")
    [result] = labctl("fit", table(), *AT, *options, "--json").objects
    assert result["parameters"]["length_m"] == {"value": pytest.approx(0.15), "sigma": 0, "sigma_noise": 0}
    assert within(result["parameters"]["signal_angle_deg"], 12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--fix", "length=15"), "has no unit"),
        (("--fix", "length=15deg"), "does not convert"),
        (("--fix", "length"), "NAME=VALUE"),
        (("--fix", "lenght=15cm"), "Did you mean length"),
        (("--fix", "signal_angle=nan"), "out of range"),
        (("--bound", "length=15cm"), "LOW:HIGH"),
        (("--figure", "fit.bmp"), ".png"),
        (("--segments", "0"), "segments"),
        (("--same-angle",), "--joint"),
    ],
)
def test_a_wrong_option_is_named(labctl, table, options, message):
    assert message in labctl("fit", table(), *AT, *options, exit_code=2).stderr


def test_a_joint_figure_keeps_file_names_as_text(labctl, table):
    names = table("$a_{$.csv"), table("_b.csv", -20)
    assert "Signal angle 2" in labctl("fit", *names, *AT, "--joint", "--figure", "both.svg").stdout
    drawing = Path("both.svg").read_text("utf-8")
    assert "$a_{$.csv" in drawing and "SIMULATED" not in drawing


def test_a_fit_loads_no_heavy_library(table, tmp_path):
    code = (
        "import sys; from labctl.cli import cli;"
        f"cli(['fit', '{table()}', '--figure', 'fit.pdf'], standalone_mode=False);"
        "assert not {'ophyd', 'bluesky', 'matplotlib.pyplot', 'scipy.stats'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, capture_output=True)
    assert (tmp_path / "fit.pdf").read_bytes().startswith(b"%PDF")


def test_the_chamber_sweep_is_32_degrees_wide_and_no_cell(labctl, samples):
    columns = (
        "--angle-column",
        "commanded_azimuth",
        "--value-column",
        "center_amplitude",
        "--quantity",
        "db",
    )
    file = samples / "msu_8450MHz_fine.csv"
    [result] = labctl("fit", file, *columns, "--where", "cut_id=azimuth-cut", "--json").objects
    assert result["measured_hpbw_deg"] == pytest.approx(32, abs=0.5)
    assert result["verdict"] == "inconsistent"
    assert [outlier["angle_deg"] for outlier in result["outliers"]] == [pytest.approx(-150)]


def test_the_yagi_has_one_beam_around_zero(samples):
    beam = fit(samples / "yagi_3el.csv", quantity="db").measured
    assert abs((beam.peak_deg + 180) % 360 - 180) < 5
    assert beam.sidelobe_db < -6
