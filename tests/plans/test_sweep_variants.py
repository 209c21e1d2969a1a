from pathlib import Path

import numpy as np
import pytest
from bluesky.simulators import summarize_plan

import labctl
from labctl.analysis.drift import follow_drift
from labctl.plans import angle_sweep
from labctl.results import sweep_summary
from labctl.runs.sweep_data import columns

MAP = "instruments.signal_rail.driver=zaber"


def pull(estimate, truth):
    return abs(estimate.value - truth) / estimate.sigma


@pytest.mark.parametrize(("start", "stop"), [(-20, 20), (20, -20)])
def test_a_two_way_sweep_measures_the_backlash(dry_bench, tmp_path, start, stop):
    run = labctl.sweep(dry_bench("sim.flaws.backlash=0.3deg"), start, stop, 15, two_way=True, data=tmp_path)
    backlash = sweep_summary.backlash(run, labctl.fit(run))
    assert pull(backlash, 0.3) < 3.5
    assert backlash.sigma < 0.05
    assert list(columns(run)["direction"]) == [np.sign(stop)] * 15 + [np.sign(start)] * 15


def test_the_run_up_at_the_far_end_is_checked_first(dry_bench, tmp_path, wire):
    with pytest.raises(labctl.InputError, match="run-up to 90 deg"):
        labctl.sweep(dry_bench(), 0, 90, 5, two_way=True, data=tmp_path)
    assert not [command for command in wire() if "move" in command]


def test_repeats_in_sine_visit_the_same_angles_from_the_same_side(dry_bench, tmp_path):
    run = labctl.sweep(
        dry_bench("sim.flaws.backlash=1deg"), -8, 60, 5, repeats=2, spacing="sine", data=tmp_path
    )
    [pattern] = run.patterns()
    sines = np.linspace(np.sin(np.radians(-8)), np.sin(np.radians(60)), 5)
    assert np.sin(np.radians(pattern.angle_deg)) == pytest.approx(np.tile(sines, 2), abs=1e-5)
    assert abs(pattern.value[0] - pattern.value[5]) < 6 * pattern.sigma[0]


def test_a_reference_angle_takes_ten_percent_of_drift_out(dry_bench, tmp_path):
    drifting = (
        "sim.flaws.power_drift=0.0025/s",
        "sim.signal.angle=7deg",
        "instruments.digitizer.window=10ms",
    )
    run = labctl.sweep(dry_bench(*drifting), -20, 30, 41, reference_every=10, data=tmp_path)
    table, result = columns(run), labctl.fit(run)
    assert sweep_summary.drift(run) == pytest.approx(np.expm1(0.0025 * np.ptp(table["time_s"])), abs=0.003)
    assert sweep_summary.drift(run) > 0.08
    assert pull(result.parameters["signal_angle_deg"], 7) < 3.5
    assert pull(result.parameters["length_m"], 0.16) < 3.5
    assert result.verdict == "consistent"
    assert list(table["raw_amplitude_v"]) == list(run.table()["digitizer_amplitude"])


def test_drift_is_followed_without_copying_the_noise_of_its_readings():
    rng, times, at = np.random.default_rng(0), np.linspace(0, 1, 15), np.linspace(0, 1, 50)
    errors = []
    for _ in range(200):
        levels = np.exp(0.1 * times**2) + rng.normal(0, 0.005, times.size)
        level, error = follow_drift(times, levels, np.full(times.size, 0.005), at)
        errors.append([np.log(level) - 0.1 * at**2, error])
    actual, claimed = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
    assert actual < 0.003
    assert claimed == pytest.approx(actual, rel=0.2)


def test_a_map_shows_the_beam_following_the_signal(labctl):
    arguments = ("--signal-angles=-10,10", "--start", -25, "--stop", 25, "--points", 17, "--seed", 1)
    [result] = labctl("sweep", "--sim", "--set", MAP, *arguments, "--json").objects
    assert [beam["signal_horn_deg"] for beam in result["beams"]] == [-10, 10]
    for beam in result["beams"]:
        assert abs(beam["beam_deg"]["value"] - beam["signal_horn_deg"]) < 4 * beam["beam_deg"]["sigma"] < 0.2
    assert Path(result["figure"]).name == "map.png"


@pytest.mark.parametrize(
    "options",
    [{"two_way": True}, {"reference_every": 4}, {"signal_angles": [-3, 3]}],
    ids=lambda o: next(iter(o)),
)
def test_each_variant_resumes_to_the_same_points(dry_bench, tmp_path, options):
    whole = labctl.sweep(dry_bench(MAP), -6, 6, 9, data=tmp_path / "whole", **options)
    stall = f"sim.faults=['rail:stall@{0.75 * whole.bench_seconds:.2f}']"
    with pytest.raises(labctl.InstrumentError):
        labctl.sweep(dry_bench(MAP, stall), -6, 6, 9, data=tmp_path, **options)
    assert 0 < labctl.load_run("last", tmp_path).points < whole.points
    run = labctl.resume(data=tmp_path)
    expected, resumed = columns(whole), columns(run)
    assert resumed["lo_angle_deg"] == pytest.approx(expected["lo_angle_deg"])
    assert resumed["amplitude_v"] == pytest.approx(expected["amplitude_v"], abs=7 * expected["sigma_v"].max())
    assert not any("has changed" in warning for warning in run.warnings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--signal-angles", "0,10"], "instruments.signal_rail"),
        (["--signal-angles", "0,10", "--two-way"], "--two-way does not apply to a map"),
        (["--target", "0.1"], "--target does not apply to --mode step"),
        (["--repeats", "0"], "repeats"),
        (["--reference-every", "-1"], "reference_every"),
        (["--spacing", "sine", "--stop", "100"], "past 90 deg"),
    ],
)
def test_options_that_do_not_fit_are_named(labctl, arguments, message):
    assert message in labctl("sweep", "--sim", *arguments, exit_code=2).stderr


def test_a_dry_run_says_what_the_real_one_needs(labctl):
    [result] = labctl(
        "sweep", "--sim", "--start", -10, "--stop", 10, "--points", 11, "--seed", 1, "--json"
    ).objects
    [prediction] = labctl("predict", "--window", "1ms", "--json").objects
    needs = result["dry_run"]
    assert needs["rail_travel_deg"] == pytest.approx(1 + 1 + 11 + 21, abs=0.01)  # to the beam, back, across
    assert needs["peak_snr_db"] == pytest.approx(prediction["snr_db"], abs=1.5)
    assert needs["disk_bytes"] == sum(path.stat().st_size for path in Path(result["run"]).iterdir())


def test_a_dry_run_names_every_limit_that_it_would_break(labctl):
    broken = ("--stop", 95, "--set", "lo.frequency=90GHz", "--set", "instruments.digitizer.window=1us")
    message = labctl("sweep", "--sim", *broken, exit_code=2).stderr
    assert all(key in message for key in ("rail.max_angle", "lo.frequency", "digitizer.window"))


def test_a_plan_can_be_listed_without_running_it(dry_bench, capsys):
    summarize_plan(angle_sweep(dry_bench(), -10, 10, 3, reference_every=2))
    assert "rail -> 10.0" in capsys.readouterr().out
