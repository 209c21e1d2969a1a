import shutil
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from tune_accuracy import compare

from labctl import fit, sweep
from labctl.acquisition.tuning import tune
from labctl.analysis.theory.response.aperture import beat_amplitude
from labctl.benchfile.load import load_bench
from labctl.results import sweep_summary
from labctl.results.calibration import cite, fields
from labctl.runs.sweep_data import columns

HIDDEN = ("sim.lo.field=50mV/m", "sim.signal.field=1mV/m", "sim.coupling.detuning=2MHz")


def test_tune_finds_what_is_hidden_from_readings_alone(dry_bench, labctl, tmp_path):
    bench = dry_bench(
        *HIDDEN, "sim.signal.angle=12deg", "instruments.shutter.driver=thorlabs-sc10", preset="lab"
    )
    outcome = tune(bench, data=tmp_path / "runs")

    pairs, lost_db, _ = compare(bench, outcome.results)
    assert lost_db < 0.5
    for name in ("LO field", "signal field", "tuning", "lock offset", "responsivity"):
        found, true = pairs[name]
        assert abs(found.value - true) < min(0.03 * true, 3 * found.sigma), name
    assert outcome.results["lo"].angle == pytest.approx(12, abs=0.7)
    assert [each["recommended"] for each in outcome.to_dict()["lo"]["maxima"]] == [False, True]
    assert not outcome.left_out
    assert all(figure.stat().st_size > 10_000 for figure in outcome.figures.values())

    for run in outcome.runs.values():
        assert run.status == "complete"
        assert not run.warnings  # an open lock is no fault
        table = run.table()
        assert not (table["lo_level_dbm"] > 10).any()
        assert not (table["signal_level_dbm"] > 10).any()
    spectra = outcome.runs["autler_townes"].table()
    blocked, unsplit = (spectra["stage"] == stage for stage in ("blocked", "unsplit"))
    baseline = outcome.results["eit"].line.baseline
    assert spectra[outcome.runs["eit"].record.fields["dc"]][blocked] == pytest.approx(
        np.full(5, baseline), rel=0.01
    )
    assert len(np.unique(spectra["lo_level_dbm"][unsplit])) == 2
    assert not any("detector" in warning for warning in outcome.warnings)
    simulated = bench.rack.bench
    assert simulated.lasers["coupling"].locked
    assert simulated.lasers["coupling"].piezo == 70
    assert [(g.on, g.power) for g in simulated.generators.values()] == [(False, -20), (False, -20)]

    pasted = load_bench("lab", tomllib.loads(outcome.bench_lines()))
    assert pasted.lo.power == outcome.results["lo"].level.value
    assert pasted.lo.field == pytest.approx(0.05 * 10 ** ((pasted.lo.power + 20) / 20), rel=0.03)

    # A later run, at the bench file's levels.
    cited = fields(bench.metadata() | cite(bench, tmp_path / "runs"))
    truth = bench.config.truth().receiver()
    on_beam = replace(truth, lo=replace(truth.lo, angle=np.radians(12)))
    expected = (0.05, 1e-3, simulated.detector_gain * beat_amplitude(on_beam) / 1e-3)
    for estimate, true in zip(cited.values(), expected, strict=True):
        assert abs(estimate.value - true) < 0.03 * true
        assert 0.04 * true < estimate.sigma < 0.08 * true  # for glass and sublevels, which this bench lacks

    run = sweep(bench, -8, 32, 21, data=tmp_path / "runs")
    received = sweep_summary.fields(run, fit(run))["received_field_v_per_m"]
    assert abs(received.value - 1e-3) < received.sigma < 1e-4
    assert columns(run)["field_v_per_m"].max() == pytest.approx(1e-3, rel=0.06)
    assert "calibration" not in sweep(bench, 0, 1, 2, data=tmp_path / "runs", calibration="none").metadata

    simulated.detector_gain /= 3  # someone turns the knob
    run = sweep(bench, 10, 14, 2, data=tmp_path / "runs")
    assert "field_v_per_m" not in columns(run)
    assert any("DC level" in warning for warning in run.warnings)

    # A run that is moved away from the others still gives its result.
    moved = shutil.move(outcome.runs["sensitivity"].folder, tmp_path / "moved")
    [again] = labctl("tune", "--from", moved, "--json").objects
    assert again["sensitivity"] == outcome.results["sensitivity"].to_dict()
