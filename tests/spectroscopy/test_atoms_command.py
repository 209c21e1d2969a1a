"""`labctl atoms` on files and on a tune-up's run."""

import functools
import math
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import labctl as api
from labctl.analysis.spectroscopy.vapor import transmission
from labctl.analysis.theory.atoms.attenuation import drive_at_entrance
from labctl.analysis.theory.planning.lo_maxima import maxima_or_none, steady_maxima
from labctl.benchfile.load import load_bench

RATES = {"atoms.transit": "60 kHz", "atoms.dephasing": "300 kHz", "atoms.own_dephasing": "400 kHz"}
TRUTH = load_bench("lab", RATES | {"cell.density": "5e9 cm^-3"}).receiver()
SCAN, FIELDS = np.linspace(-32, 32, 81), {"off": 0, "-10 dBm": 0.6, "-2 dBm": 0.6 * 10**0.4}


@functools.cache
def line(field, scanned="coupling_detuning", truth=TRUTH):
    drive = drive_at_entrance(truth)._replace(
        rf=truth.rabi_per_field * field, **{scanned: math.tau * 1e6 * SCAN}
    )
    return transmission(truth, drive)[0]


def table(columns=None, axis=SCAN, name="detuning (MHz)", light=line):
    columns = columns or {level: light(field) for level, field in FIELDS.items()}
    noise = 1 + 0.002 * np.random.default_rng(1).standard_normal((len(columns), SCAN.size))
    rows = np.column_stack([axis, *(np.array(list(columns.values())) * noise)])
    np.savetxt("spectra.csv", rows, "%.6g", ",", header=",".join([name, *columns]), comments="")
    return "spectra.csv"


def assert_best_lo(result, decibels=0.5, truth=TRUTH):
    found = result["best_lo_field_v_per_m"], result["slope_per_v_per_m"]
    for estimate, true in zip(found, steady_maxima(truth)[-1], strict=True):
        assert abs(20 * math.log10(estimate["value"] / true)) < decibels
        assert abs(estimate["value"] - true) < 4 * estimate["sigma"]


def test_files_give_the_rates_and_a_bench_file_that_keeps_the_rest(labctl):
    Path("bench.toml").write_text('[lo]\npower = "-16 dBm"\n[instruments.lo]\nmax_power = "-3 dBm"\n')
    arguments = "atoms", table(axis=SCAN + 7), "--set", "signal.angle=12deg", "--out", "new.toml"
    [result] = labctl(*arguments, "--json").objects
    assert_best_lo(result)
    assert result["depletion"] and not result["warnings"] and Path(result["figure"]).stat().st_size
    assert [each["value"] for each in result["fields_v_per_m"]] == pytest.approx([0.6, 1.507], rel=0.01)
    for key, true in (("transit_hz", 60e3), ("total_dephasing_hz", 700e3), ("coupling_rabi_hz", 3e6)):
        assert abs(result["parameters"][key]["value"] - true) < 3 * result["parameters"][key]["sigma"]
    assert all(result["parameters"][key]["value"] is None for key in result["undetermined"])

    written = Path("new.toml").read_text()
    assert tomllib.loads(written)["instruments"] == {"lo": {"max_power": "-3 dBm"}}
    new = load_bench("new.toml")
    assert (new.atoms.model, new.atoms.calibrated, new.signal.angle, new.lo.power) == (
        "thermal",
        True,
        12,
        -16,
    )
    assert new.lo.field == pytest.approx(0.6 * 10**-0.3, rel=0.02)
    assert steady_maxima(new.receiver())[-1][0] == pytest.approx(
        result["best_lo_field_v_per_m"]["value"], rel=1e-3
    )
    assert "exists" in labctl(*arguments, exit_code=2).stderr
    assert Path("new.toml").read_text() == written


def test_predict_recommends_the_maximum_that_atoms_did(labctl):
    """These rates favour the lower maximum, which spectra of a split line do not test."""
    slow = {"signal.field": "1 uV/m", "signal.beat_frequency": "1 kHz"}
    rates = RATES | {"atoms.transit": "20 kHz", "atoms.dephasing": "0 Hz", "coupling.rabi_frequency": "1 MHz"}
    truth = load_bench("lab", rates).receiver()
    fit = api.atoms(table(light=lambda field: line(field, truth=truth)), overrides=slow, out="new.toml")
    assert "do not fix the lower" in fit.forecast.advice
    for keys, agrees in (({}, True), ({"atoms.lower_maximum": True}, False)):
        best = maxima_or_none(load_bench("new.toml", keys).receiver(), calibrated=True).recommended
        assert (best.field == pytest.approx(fit.forecast.best.field, rel=1e-3)) == agrees


def test_uncoated_windows_in_the_transmission_are_found(labctl):
    fit = api.atoms(table(light=lambda field: 0.85 * line(field)))
    assert "light far from the line is 0.8" in fit.warnings[0]
    assert_best_lo(fit.to_dict())


def test_a_faint_line_gets_error_bars_that_reach_the_truth(labctl):
    """The light is 3 to 7 % of the full, so that 0.2 % of the full is much noise."""
    keys = {"cell.length": "5 cm", "cell.temperature": "298 K", "cell.density": "4.89e10 cm^-3"}
    rates = {"coupling.rabi_frequency": "0.97 MHz", "atoms.transit": "35 kHz", "atoms.depletion": False}
    truth, noise = load_bench("lab", keys | rates).receiver(), np.random.default_rng(3)
    faint = table(light=lambda field: line(field, truth=truth) + noise.normal(0, 0.002, SCAN.size))
    fit = api.atoms(faint, overrides=keys)
    assert_best_lo(fit.to_dict(), decibels=2, truth=truth)
    assert "only to" in fit.warnings[0] and "total_dephasing_hz" in fit.undetermined


def test_a_transit_that_no_beam_allows_gets_a_warning(labctl):
    truth = load_bench("lab", RATES | {"atoms.transit": "1 kHz"}).receiver()
    [warning] = api.atoms(table(light=lambda field: line(field, truth=truth))).warnings
    assert "transit is far below" in warning


def test_inverted_volts_of_a_probe_scan_need_no_gain(labctl):
    columns = {f"{level} (mV)": -2500 * line(field, "probe_detuning") for level, field in FIELDS.items()}
    fit = api.atoms(table(columns, name="Probe detuning (MHz)"), bench="paper")
    assert_best_lo(fit.to_dict(), decibels=1)


def test_a_second_sublevel_is_told_from_dephasing(labctl):
    fit = api.atoms(table(light=lambda field: line(field) ** 0.75 * line(field * (2 / 3) ** 0.5) ** 0.25))
    assert fit.parameters["sublevel_share"].value == pytest.approx(0.25, abs=0.04)
    assert_best_lo(fit.to_dict())


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: table(light=lambda field: np.full(SCAN.size, 0.4)), "", "no EIT line"),
        (lambda: table(light=lambda field: 1 - line(field)), "", "not the absorption"),
        (lambda: table(name="detuning (Hz)"), "", "frequency axis of .* is wrong"),
        (lambda: table(name="detuning (GHz)"), "", "frequency axis of .* is wrong"),
        (lambda: table(axis=SCAN / 2), "", "--laser probe.*axis is wrong"),
        (lambda: table(axis=SCAN * math.tau), "", "axis is wrong.*multiplied by about 0.1.*rad/s"),
        (lambda: table(name="time (s)"), "", "is a time.*--axis-scale"),
        (table, "--axis-scale 500MHz/V", "is a frequency already"),
        (table, "--axis-scale 3kg", "--axis-scale: cannot use"),
        (lambda: table({"transmission": line(0)}), "", "Too few RF levels"),
        (table, "--levels -20,-10,-2", "none of the spectra has RF off"),
        (lambda: table(light=lambda field: line(field / 30)), "", "No RF level splits the line"),
        (table, "--levels off,-10", "2 RF levels for 3 spectra"),
        (table, "--levels off,-2,-10", "do not follow the RF levels"),
        (table, "--levels -2,-10,off", "more than one line"),
        (table, "--levels off,-10dBm,1V/m", "mix dBm and fields"),
        (table, "--full 0.1", "between --dark and --full"),
        (table, "--figure fit.doc", "end the name with"),
        (lambda: "missing.csv", "", "missing.csv: No such file"),
        (lambda: "last", "", "no tune-up with spectra"),
    ],
)
def test_bad_input_names_its_cause(labctl, make, options, message):
    assert re.search(message, labctl("atoms", make(), *options.split(), exit_code=2).stderr)


def test_a_tune_up_calibrates_the_bench_and_keeps_the_simulated_truth(labctl):
    hidden = {f"sim.{key}": value for key, value in RATES.items()} | {"sim.cell.density": "5e9 cm^-3"}
    hidden |= {"sim.lo.field": "100 mV/m", "atoms.depletion": False}
    with api.open_bench("lab", hidden, sim=True, seed=1) as bench:
        api.tune(bench, "autler_townes", levels=2, tuning=500e6)
        truth = bench.config.truth().receiver()
    fit = api.atoms("runs", out="new.toml")
    assert_best_lo(fit.to_dict(), truth=truth)
    assert len(fit.fields) == 4  # two doublets, and the two levels that do not split the line
    new = load_bench("new.toml")
    assert new.truth().receiver() == truth
    assert new.lo.field == pytest.approx(0.1, rel=0.02)
    assert new.atoms.transit == pytest.approx(60e3, rel=0.1)


def test_a_slice_of_the_study_against_rydiqule(tmp_path):
    pytest.importorskip("rydiqule", reason="rydiqule is not installed")
    from atoms_accuracy import one_bench

    outcome = one_bench(3, tmp_path)
    assert outcome.good and not outcome.warnings
