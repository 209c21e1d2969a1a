"""predict, design and paper as a user runs them, and the bench file's keys for the theory."""

import importlib.util
import math
import re
import subprocess
import sys
import tomllib
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from scipy.special import fresnel

from labctl.analysis.errors import InputError
from labctl.analysis.theory.atoms.ladder import look_up
from labctl.analysis.theory.planning.tolerance import Spread
from labctl.analysis.theory.receiver import Branch, Receiver
from labctl.analysis.theory.response.photocurrent import photocurrent
from labctl.analysis.theory.response.sensitivity import decibels, snr
from labctl.benchfile.config import BenchConfig
from labctl.benchfile.load import load_bench
from labctl.results.bench_theory import design, predict, tolerance

MEASURED = ["atoms.model=measured", "atoms.attenuation=42.4 1/m", "atoms.slope=2.08e-5 s/m"]


def sets(*overrides):
    return [word for override in overrides for word in ("--set", override)]


def size_in(warnings, start):
    [warning] = [warning for warning in warnings if warning.startswith(start)]
    return float(re.search(r"([-+]\d+\.\d) dB", warning)[1])


def test_predict_gives_the_papers_bench(labctl):
    [result] = labctl("predict", "--json").objects
    assert (result["atoms_model"], result["gain"]) == ("paper", pytest.approx(1))
    assert [round(result[key], 1) for key in ("snr_db", "hpbw_deg", "first_sidelobe_db")] == [
        25.4,
        13.7,
        -13.3,
    ]
    assert size_in(result["warnings"], '"paper" atoms') == pytest.approx(-28, abs=0.5)
    assert size_in(result["warnings"], "Fast beat") < -1


def test_sensitivity_and_sidelobe_time_mean_what_they_say():
    result = predict("paper").to_dict()
    faint = predict(
        "paper", {"signal.field": f"{result['sensitivity_nv_per_cm_per_sqrt_hz']} nV/cm"}, window=1
    )
    assert faint.snr_db == pytest.approx(0, abs=1e-6)
    sidelobe = math.degrees(math.asin(1.4303 * Receiver().wavelength / 0.16))  # where tan x = x
    seen = predict("paper", [f"signal.angle={sidelobe}"], window=result["sidelobe_time_s"])
    assert seen.snr_db == pytest.approx(10, abs=1e-3)


def test_thermal_atoms_lose_28_db_and_warn_of_depletion():
    thermal = ["atoms.model=thermal", "cell.window_transmission=1"]
    prediction = predict("paper", thermal)
    assert round(prediction.snr_db, 1) == -2.4
    depleted = predict("paper", [*thermal, "atoms.depletion=true"])
    assert size_in(prediction.warnings, "The atoms are") == round(depleted.snr_db - prediction.snr_db, 1)
    designed = design("paper", thermal, overall_length=0.06)
    result, best = designed.to_dict(), designed.length
    assert [each["recommended"] for each in result["lo_maxima"]] == [False, True]
    assert 0.5 < result["lo"]["lo_field_v_per_m"] / result["best_lo_field_v_per_m"] < 2
    assert "Use the upper one" in result["lo_advice"]
    assert (round(best.receiver.cell.length, 3), round(best.snr_db, 1)) == (0.047, 8.4)


@pytest.mark.parametrize(
    ("overrides", "start", "size"),
    [
        (["cell.segments=32", "lo.distance=1m", "lo.angle=10"], "Near field", -8.9),
        (
            [
                "cell.length=5cm",
                "cell.segments=16",
                "cell.gap=2mm",
                "lo.angle=20",
                "noise.segments=independent",
            ],
            "The segments share",
            -6.0,
        ),
        # In a thin cell, two equal fields beat with 8 / (3 pi) of the linear amplitude.
        (["cell.length=0.1mm", "atoms.attenuation=100 1/m", "signal.field=34.6mV/m"], "Weak LO", -1.4),
        # exp(-a cos t) has the first harmonic 2 I_1(a), and here a = 1.156.
        (["signal.field=3mV/m", "lo.field=3V/m"], "Strong signal", 1.4),
    ],
)
def test_warnings_give_the_size_of_the_error(overrides, start, size):
    assert size_in(predict("paper", MEASURED + overrides).warnings, start) == size


def test_predict_warns_where_next_to_no_light_is_left():
    [warning] = predict("paper", [*MEASURED, "cell.length=30cm"]).warnings
    assert warning.startswith(f"Faint light: {0.995**2 * math.exp(-42.4 * 0.3):.2g} of the probe")


def test_predict_warns_where_two_lo_horns_cancel():
    [warning] = predict("paper", [*MEASURED, "lo.horns=[{angle = '30 deg'}]"]).warnings
    assert warning.startswith("Weak LO")


def test_design_says_what_bounds_it_and_what_nearby_horns_cost():
    result = design("paper", ["lo.distance=2m"])
    assert any("fills the 1 m" in warning for warning in result.warnings)
    # The Fresnel integral over 1 m of vapor.
    sine, cosine = fresnel(1 / math.sqrt(2 * Receiver().wavelength * 2))
    loss = decibels((sine**2 + cosine**2) * 2 * Receiver().wavelength * 2)
    assert size_in(result.warnings, "In the joint design: It assumes") == pytest.approx(loss, abs=0.3)


def test_design_warns_of_a_narrow_beam_that_is_bought_with_grating_lobes():
    bench = [*MEASURED, "cell.window_transmission=0.1"]
    warnings = design("paper", bench, beamwidth_deg=5, overall_length=0.6).warnings
    assert any(warning.startswith("With the best segments: Grating lobes") for warning in warnings)


def test_predict_names_grating_lobes_and_draws(labctl, tmp_path):
    result = labctl("predict", *sets("cell.segments=8", "cell.gap=66.32mm"), "--out", "pattern.svg")
    assert "-30.0, 30.0 deg" in result.stdout
    assert "Grating lobes" in result.stderr
    assert '"paper" atoms' in (tmp_path / "pattern.svg").read_text("utf-8")


@pytest.mark.parametrize("override", ["cell.density=1e14cm^-3", "cell.length=1mm"])
def test_what_a_bench_lacks_is_null(labctl, override):
    [result] = labctl("predict", *sets(override), "--json").objects
    assert (result["snr_db"] is None) != (result["hpbw_deg"] is None)
    assert re.search(r"  none\n", labctl("predict", *sets(override)).stdout)


@pytest.mark.parametrize("override", ["probe.detuning=10GHz", "atoms.rf_dipole=1e-6 ea0", "lo.field=1kV/m"])
def test_a_response_below_rounding_is_no_beat(override):
    result = predict("lab", [override]).to_dict()
    assert (result["beat_amplitude_a"], round(result["hpbw_deg"], 1)) == (0, 13.7)
    assert "too small to compute" in result["warnings"][0]


def test_predict_loads_no_instrument_library(tmp_path):
    code = (
        "import sys; from labctl.cli import cli; cli(['predict'], standalone_mode=False);"
        "assert not {'ophyd', 'bluesky', 'pyvisa', 'matplotlib', 'arc'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_lab_preset_is_a_good_bench_that_can_compress():
    config = load_bench("lab")
    prediction = predict(config, window=config.instruments.digitizer.window)
    assert prediction.snr_db > 30
    assert not prediction.warnings
    receiver = config.receiver()
    factor = 10 ** ((config.instruments.signal.max_power - config.signal.power) / 20)
    loud = replace(receiver, signal=replace(receiver.signal, field=factor * receiver.signal.field))
    assert 2 * decibels(abs(photocurrent(loud).harmonics[1] / (factor * prediction.beat))) < -1


def test_design_sets_the_exact_optimum_beside_the_closed_form(labctl):
    [result] = labctl(
        "design", *sets(*MEASURED, "cell.window_transmission=1"), "--overall-length", "25cm", "--json"
    ).objects
    length = result["length"]
    assert length["closed_form_m"] == pytest.approx(0.196, abs=5e-4)
    assert (length["exact_m"], length["snr_db"]) == pytest.approx((0.19455, 25.768), rel=1e-4)
    assert result["segments"]["closed_form"] is None  # lossless windows set no limit


@pytest.mark.parametrize("noise", ["independent", "correlated"])
def test_design_finds_the_best_of_all_counts(noise):
    bench = [*MEASURED, "cell.length=5cm", "cell.window_transmission=0.9", f"noise.segments={noise}"]
    ratios = [snr(load_bench("paper", [*bench, f"cell.segments={m}"]).receiver()) for m in range(1, 30)]
    segments = design("paper", bench, overall_length=0.7).to_dict()["segments"]
    assert segments["exact"] == 1 + np.argmax(ratios)
    assert segments["snr_db"] == pytest.approx(decibels(max(ratios)))
    assert round(segments["closed_form"], 1) == 16.5


def test_designs_keep_to_their_limits_and_to_what_predict_says(labctl):
    limits = ["--band", "6GHz", "8GHz", "--beamwidth", "6", "--overall-length", "50cm", "--least-gap", "5mm"]
    [result] = labctl("design", *sets("lo.angle=20"), *limits, "--json").objects
    for name in ("length", "segments", "joint"):
        choice = result[name]
        assert choice["aperture_m"] <= 0.5 + 1e-9
        assert choice["segments"] == 1 or choice["gap_m"] >= 0.005
        built = {
            "cell.length": f"{choice['length_m']} m",
            "cell.segments": choice["segments"],
            "cell.gap": f"{choice['gap_m'] or 0} m",
            "lo.field": f"{choice['lo_field_v_per_m']} V/m",
            "lo.angle": 20,
            "signal.angle": 20,
        }
        low, high = (predict("paper", built | {"lo.frequency": edge}) for edge in ("6 GHz", "8 GHz"))
        assert math.degrees(low.beam.beamwidth) <= 6.001
        assert choice["snr_db"] == pytest.approx(min(low.snr_db, high.snr_db), abs=1e-3)
        assert result["joint"]["beat_snr_db"] >= choice["beat_snr_db"]
    assert result["lo"]["beat_snr_db"] > result["present"]["beat_snr_db"]


def test_a_spread_in_density_costs_what_array_theory_says():
    # Blackbody-limited, independent segments lose 1 / (1 + variance), and few of them a little less.
    bench = [*MEASURED, "cell.length=2cm", "cell.segments=16", "noise.segments=independent"]
    study = tolerance("paper", bench, spread=Spread(density=0.2), trials=60)
    assert study.gain_change_db.mean() == pytest.approx(decibels(1 / (1 + 0.2**2 * 15 / 16)), abs=0.03)
    assert np.percentile(study.sidelobe_db, 95) > study.nominal_sidelobe_db + 0.5


def test_design_prints_a_tolerance_study(labctl):
    spreads = ["--spread-temperature", 1, "--spread-position", "1mm", "--spread-length", "0.5mm"]
    result = labctl(
        "design", *sets(*MEASURED, "cell.segments=4"), *spreads, "--trials", 5, "--overall-length", "20cm"
    )
    assert re.search(
        r"Atom model: measured.*All together.*Highest sidelobe +-1\d\.\d\d dB", result.stdout, re.S
    )


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["predict", "--window", "0s"], "window"),
        (["predict", *sets("cell.segments=2", 'cell.lengths=["1 cm", "1 cm"]')], "Set cell.length"),
        (["predict", *sets("lo.horns=[{amplitude = 1}]")], "lo.horns.0.angle"),
        (["predict", *sets("atoms.states=Cs 6S1/2")], "atoms.states"),
        (["predict", *sets("atoms.states=Cs 6S1/2 6P3/2 47D5/2 48S1/2")], "no dipole couples"),
        (["predict", *sets("atoms.states=K 4S1/2 4P3/2 47D5/2 48P3/2")], "no species"),
        (["design", "--beamwidth", "1", "--overall-length", "20cm"], "wider beam"),
        (["predict", *sets("lo.field=1e200V/m")], "lo.field"),
        (["predict", *sets("lo.field=1pV/m")], "lo.field"),
        (["predict", *sets("probe.rabi_frequency=1e200Hz")], "probe.rabi_frequency"),
        (["design", "--band", "6", "8"], "Give units"),
        (["design", "--overall-length", "1um"], "overall_length"),
        (["design", "--beamwidth", "-1"], "beamwidth"),
        (["design", "--band", "8GHz", "6GHz"], "backwards"),
        (["design", "--spread-density", "0.1"], "cell.segments"),
        (["design", *sets("cell.segments=8"), "--spread-position", "5cm"], "overlap"),
    ],
)
def test_bad_input_is_named(labctl, arguments, named):
    assert named in labctl(*arguments, exit_code=2).stderr


def test_paper_draws_every_figure(labctl, tmp_path):
    result = labctl("paper", "--out", "figures", "--format", "svg")
    assert len(list((tmp_path / "figures").glob("*.svg"))) == 7
    assert re.search(r"BBR-to-PSN ratio +3198.5 +3106 +measured", result.stdout)


def test_the_keys_of_a_real_bench_reach_the_theory_and_survive_a_round_trip():
    config = load_bench(
        "paper",
        {
            "cell.segments": 2,
            "cell.lengths": ["6 cm", "10 cm"],
            "cell.temperatures": ["20 degC", "300 K"],
            "lo.horns": [{"angle": "30 deg", "amplitude": 0.5, "distance": "2 m"}],
            "reflection.amplitude": 0.1,
            "atoms.transit": "100 kHz",
            "atoms.decay": ["5 MHz", "4 kHz", "2 kHz"],
        },
    )
    receiver = config.receiver()
    assert (receiver.cell.lengths, receiver.cell.temperatures) == ((0.06, 0.1), (293.15, 300))
    assert receiver.branches == (Branch(0.5, math.radians(30), 2), Branch(0.1))
    assert (receiver.atoms.transit, receiver.atoms.decay[2]) == pytest.approx(
        (math.tau * 1e5, math.tau * 2e3)
    )
    assert BenchConfig.model_validate(tomllib.loads(config.to_toml())) == config
    assert load_bench("paper").receiver().atoms == Receiver().atoms


def test_other_states_come_from_arc_and_reload_without_it(tmp_path, monkeypatch):
    if not importlib.util.find_spec("arc"):  # importing it here would hide what its import does
        pytest.skip("ARC is not installed")
    style = dict(matplotlib.rcParams.find_all("font|tick"))
    # Low states keep ARC's sums over decay channels short.
    config = load_bench("paper", ["atoms.states=Rb87 5S1/2 5P3/2 15S1/2 15P3/2"])
    atoms = config.receiver().atoms
    assert (atoms.probe_wavelength, atoms.decay[0]) == pytest.approx((780.241e-9, 1 / 26.24e-9), rel=1e-3)
    assert atoms.ground_share == 5 / 8
    assert dict(matplotlib.rcParams.find_all("font|tick")) == style
    rydberg_formula = 3.28982e15 * ((15 - 3.1324) ** -2 - (15 - 2.6436) ** -2)
    assert config.lo.frequency == pytest.approx(rydberg_formula, rel=2e-3)
    stored = tmp_path / "bench.toml"
    stored.write_text(config.to_toml(), "utf-8")
    look_up.cache_clear()
    monkeypatch.setitem(sys.modules, "arc", None)
    assert load_bench(stored) == config
    with pytest.raises(InputError, match=r'pip install "\.\[arc\]"'):
        load_bench(stored, ["atoms.states=Rb85 5S1/2 5P3/2 50D5/2 51P3/2"])
