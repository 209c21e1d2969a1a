import pytest

from labctl.acquisition.tuning import tune
from labctl.devices.drivers.manual import ManualLaser


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--highest-signal", "11"], "above instruments.signal.max_power"),
        (["lo", "--highest-lo", "11dBm"], "above instruments.lo.max_power"),
        (["--lo-level", "11"], "above instruments.lo.max_power"),
        (["--levels", "1"], "levels: 1 is out of range"),
        (["eit", "--tuning", "0MHz/V"], "tuning: 0 Hz/V"),
        (["lo", "--span", "1V"], "--span does not apply to `labctl tune lo`"),
        (["--from", "last"], "--from takes all from the stored run"),
    ],
)
def test_bad_input_is_refused_before_any_step(labctl, tmp_path, arguments, message):
    assert message in labctl("tune", "--sim", *arguments, exit_code=2).stderr
    assert not (tmp_path / "runs").exists()


def test_a_detector_that_clips_is_named_and_the_run_is_kept(labctl):
    result = labctl("tune", "eit", "--sim", "--set", "detector.gain=1e7V/A", exit_code=2)
    assert "beyond the digitizer's range" in result.stderr
    assert "The readings are kept in" in result.stderr
    assert "beyond the digitizer's range" in labctl("tune", "--from", "last", exit_code=2).stderr


def test_tune_does_what_the_bench_can_and_says_what_it_left_out(dry_bench, tmp_path):
    bench = dry_bench(
        "instruments.digitizer.window=0.1ms", devices={"coupling": ManualLaser("", name="coupling")}
    )
    bench.digitizer.reads_dc = False
    outcome = tune(bench, data=tmp_path, angle=0, lowest_lo=-17, highest_lo=-13, highest_signal=-20)
    assert "cannot be scanned" in outcome.left_out["eit"] == outcome.left_out["autler_townes"]
    assert "does not read" in outcome.left_out["signal_path"]
    assert list(outcome.results) == ["lo", "sensitivity"]
    reported = outcome.to_dict()["sensitivity"]
    assert reported["sensitivity_nv_per_cm_per_sqrt_hz"]["sigma"] is None  # the field is only believed
    # The paper's receiver has an SNR of 45.5 dB in 1 ms with 154.9 uV/m.
    expected = 1549 * 1e-3**0.5 / 10 ** (45.5 / 20)
    assert reported["sensitivity_nv_per_cm_per_sqrt_hz"]["value"] == pytest.approx(expected, rel=0.1)
    assert outcome.calibration.is_file()


def test_a_dry_run_says_that_it_turned_the_gain_down(labctl):
    said = "turned the detector's gain down from 1e+07 to 1e+04 V/A for eit"
    quick = ("--tuning", "500MHz/V", "--set", "instruments.digitizer.window=0.1ms")
    assert said in labctl("tune", "eit", "--sim", "--bench", "paper", *quick).stderr
    [again] = labctl("tune", "--from", "last", "--json").objects
    assert said in again["warnings"][0]
