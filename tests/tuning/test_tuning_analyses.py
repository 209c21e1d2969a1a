"""The analyses on readings made from formulas, which share nothing with the simulated bench."""

import math

import numpy as np
import pytest
from formula_spectra import CENTRE, FIELD, TUNING, WIDTH, spectra, table

from labctl.analysis.estimate import Estimate
from labctl.analysis.theory.planning.lo_maxima import LoMaxima, LoMaximum
from labctl.analysis.theory.receiver import Atoms
from labctl.analysis.tuning.autler_townes import analyse_autler_townes
from labctl.analysis.tuning.eit import analyse_eit
from labctl.analysis.tuning.linearity import analyse_sensitivity
from labctl.analysis.tuning.lo_level import analyse_lo_level
from labctl.analysis.tuning.tune_readings import NoResult
from labctl.analysis.tuning.two_maxima import Expected


def near(estimate, true, tight):
    return abs(estimate.value - true) < 3 * estimate.sigma < 3 * tight * abs(true)


@pytest.mark.parametrize("flaw", [{}, {"sign": -1}, {"beside": 3e6}, {"drift": 5e3}])
def test_line_axis_and_field(flaw):
    readings = spectra([-6, 8, 12, 16], **flaw)
    eit, result = (step(readings, Atoms(), "coupling", None) for step in (analyse_eit, analyse_autler_townes))
    assert near(eit.tuning, TUNING, 0.02)
    assert near(eit.width, WIDTH, 0.03)
    assert near(eit.lock_offset, -CENTRE, 0.05)
    assert near(result.field, FIELD, 0.025)
    assert result.left_out == (-6,)
    assert ("from the RF transition" in " ".join(result.warnings)) == ("beside" in flaw)


@pytest.mark.parametrize("tuning", [None, TUNING])
def test_a_scanned_probe_gets_the_wavelength_factor(tuning):
    readings, atoms = spectra([12, 15, 18], shrink=509 / 852), Atoms(model="thermal")
    assert near(analyse_autler_townes(readings, atoms, "probe", tuning).field, FIELD, 0.015)
    assert analyse_eit(readings, atoms, "probe", tuning).tuning.value == pytest.approx(TUNING, rel=0.015)


def test_without_a_resolved_doublet_the_line_is_known_in_volts_only():
    readings = spectra([-8, -4])
    with pytest.raises(NoResult, match="did not split the line"):
        analyse_autler_townes(readings, Atoms(), "coupling", None)
    eit = analyse_eit(readings, Atoms(), "coupling", None)
    assert eit.width.value is None
    assert near(eit.width_v, WIDTH / TUNING, 0.03)


def test_a_laser_that_jumps_out_of_its_lock_gives_no_lock_point():
    eit = analyse_eit(spectra([16], jump=-3e6), Atoms(), "coupling", None)
    assert eit.lock_offset.value is None
    assert "jumped" in eit.warnings[0]


def test_an_amplifier_that_compresses_is_noticed():
    result = analyse_autler_townes(spectra([10, 14, 18], squash=0.04), Atoms(), "coupling", None)
    assert "not proportional" in result.warnings[0]


def beat(random, amplitude, sigma, averages=1):
    """As a digitizer averages: in power, with each window's noise known to 7 %."""
    phasors = amplitude + sigma * (random.normal(size=averages) + 1j * random.normal(size=averages))
    stated = sigma * math.sqrt(random.chisquare(100 * averages) / (100 * averages**2))
    return {"amplitude": math.sqrt((abs(phasors) ** 2).mean()), "sigma": stated}


def linearity(random, highest, averages=1, pickup=0.0):
    """1 mV for each sqrt(mW), over 1 + power / 10 mW; 1 uV of noise in a window of 1 ms."""
    points = [{"stage": "floor", "lo_level_dbm": 0} | beat(random, pickup, 1e-6, averages) for _ in range(16)]
    for level in np.arange(-65, highest, 2.5):
        amplitude = 1e-3 * 10 ** (level / 20) / (1 + 10 ** (level / 10) / 10)
        points.append(
            {"stage": "ladder", "signal_level_dbm": level} | beat(random, amplitude, 1e-6, averages)
        )
    return analyse_sensitivity(table(points), averages, 1e-3, Estimate(0.02, 1e-9))


@pytest.mark.parametrize("averages", [1, 8])
def test_sensitivity_and_compression_have_honest_error_bars(averages):
    random = np.random.default_rng(averages)
    results = [linearity(random, 10, averages) for _ in range(40)]
    sensitivity = 1e-6 * math.sqrt(1e-3) / (1e-3 / 0.02)
    pulls = np.array([(r.sensitivity.value - sensitivity) / r.sensitivity.sigma for r in results])
    assert abs(pulls.mean()) < 0.6
    assert 0.6 < pulls.std() < 1.5
    assert all(near(r.compression_level, 10 * math.log10(10 * (10**0.05 - 1)), 0.7) for r in results)
    assert not any(result.warnings for result in results)


def test_no_compression_is_claimed_below_it_and_pickup_is_reported():
    result = linearity(np.random.default_rng(0), -4, pickup=4e-6)
    assert result.compression_level.value is None
    assert result.linear_up_to == -5
    assert "pickup" in result.warnings[0]


def lo_scan(snr_db, peaks, highest=10, lowest=-30, expected=None):
    random = np.random.default_rng(0)
    scans = [("ladder", np.arange(lowest, highest + 1, 2.0))]
    scans += [
        ("summit", np.tile(np.linspace(max(at - 2.5, lowest), min(at + 2.5, highest), 5), 4)) for at in peaks
    ]
    points = [
        {"stage": stage, "scan": number, "lo_level_dbm": level, "signal_level_dbm": -20}
        | beat(random, 10 ** (snr_db(level) / 20), 1.0)
        for number, (stage, levels) in enumerate(scans)
        for level in levels
    ]
    return analyse_lo_level(table(points), 1, expected)


def test_the_higher_of_two_peaks_wins_unless_the_limit_comes_first():
    def two_peaks(level):
        return max(40 - 0.1 * (level + 15) ** 2, 42 - 0.3 * (level - 3.3) ** 2)

    free, limited = lo_scan(two_peaks, [-14, 4]), lo_scan(two_peaks, [-14, 2], highest=2)
    assert near(free.level, 3.3, 0.1)
    assert near(free.snr_db, 42, 0.01)
    assert free.bound is None
    assert (limited.level.value, limited.bound) == (2, "highest")
    assert "max_power" in limited.warnings[0]


def test_a_flat_snr_keeps_the_level_of_the_bench_file():
    result = lo_scan(lambda level: 40, [-4])
    assert result.level.value == -30
    assert "any of these levels" in result.warnings[0]


def expecting(lower_worst):
    """Maxima at -22 and +2 dBm."""
    maxima = (LoMaximum(0.0238, 1.0, 0.9, lower_worst), LoMaximum(0.378, -0.4, 0.35, 0.2))
    return Expected(
        LoMaxima(maxima, 1e5), 0.3, lambda field: lower_worst / 0.9 if field < 0.1 else 0.2 / 0.35
    )


def strong_lower(level):
    return max(50 - 0.2 * (level + 20) ** 2, 42 - 0.3 * (level - 3.3) ** 2, 25)


@pytest.mark.parametrize(
    ("scan", "lower_worst", "level", "places", "warning"),
    [
        ({"peaks": [-20, 4]}, 0.02, 3.3, ["inside", "inside"], "dB more SNR, but belongs"),
        ({"peaks": [-20, 4]}, 0.8, -20, ["inside", "inside"], ""),  # the rates are known
        ({"peaks": [-16, 4], "lowest": -16}, 0.02, 3.3, ["below", "inside"], "dB more SNR"),
        ({"peaks": [4], "lowest": -6}, 0.02, 3.3, ["below", "inside"], ""),
        ({"peaks": [-20, 0], "highest": 0}, 0.02, 0, ["inside", "above"], "highest LO level allowed"),
        ({"peaks": [-20], "highest": -12}, 0.02, -20, ["inside", "above"], "move the horn closer"),
        ({"peaks": [-20]}, 0.02, -20, ["inside", "inside"], ""),  # an older run, with one peak repeated
    ],
)
def test_both_maxima_are_reported_and_the_surer_is_chosen(scan, lower_worst, level, places, warning):
    result = lo_scan(strong_lower, expected=expecting(lower_worst), **scan)
    assert result.level.value == pytest.approx(level, abs=0.7)
    assert [maximum["place"] for maximum in result.to_dict()["maxima"]] == places
    assert warning in " ".join(result.warnings) if warning else not result.warnings
    for (_, text), place in zip(result.rows()[2:], places, strict=True):
        assert (f"{place} the allowed levels" in text) == (place != "inside")


def test_a_lower_maximum_that_the_rates_have_removed_is_said_to_be_unseen():
    result = lo_scan(lambda level: 42 - 0.02 * (level - 3.3) ** 2, [4], expected=expecting(0.02))
    assert result.rows()[2] == ("Lower maximum", "no peak in the scan; the model has -22.0 dBm (23.8 mV/m)")
    assert result.recommended.name == "upper"
