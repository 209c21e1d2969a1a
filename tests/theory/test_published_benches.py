"""The benches of Jing et al. 2020 and Sedlacek et al. 2012: by other solvers, and as measured."""

import importlib.util
import math

import pytest
from published_benches import JING, JING_HEIGHT, JING_WIDTH, SEDLACEK, sedlacek

from labctl.analysis.theory.planning.design_limits import Limits, lo_span
from labctl.analysis.theory.planning.eit_line import eit_line
from labctl.analysis.theory.planning.lo_maxima import light_under, maxima_or_none, steady_maxima
from labctl.benchfile.load import load_bench

JINGS_CELL = {
    "atoms.model": "thermal",
    "atoms.depletion": True,
    "cell.length": "5 cm",
    "cell.temperature": "298 K",
    "lo.field": "424 mV/m",
    "signal.beat_frequency": "150 kHz",
}
FLAT = {"coupling.rabi_frequency": "0.97 MHz"}
GAUSSIAN = {
    "probe.diameter": "1.7 mm",
    "probe.rabi_frequency": "7.3 MHz",
    "coupling.diameter": "2 mm",
    "coupling.rabi_frequency": "0.9655 MHz",
    "atoms.probe_dipole": "2.0214 ea0",
    "atoms.transit": "35 kHz",
}


def decibels_off(value, measured, per_decade):
    return abs(per_decade * math.log10(value / measured))


@pytest.mark.parametrize(
    ("keys", "light", "height", "width", "upper"),
    [
        (FLAT, 9.1e-7, 1.46e-6, 3.24e6, 0.176),
        (GAUSSIAN, 6.44e-6, 4.09e-6, 4.21e6, 0.189),
        (GAUSSIAN | {"atoms.own_dephasing": "2 MHz"}, 7.11e-6, 2.43e-6, 7.71e6, 0.303),
    ],
)
def test_jings_bench_matches_other_solvers(keys, light, height, width, upper):
    receiver = load_bench("paper", JINGS_CELL | keys).receiver()
    line, (best, _) = eit_line(receiver), steady_maxima(receiver, least_field=0.08)[-1]
    found = (light_under(receiver, 0.424), line.height, line.width, best)
    assert found == pytest.approx((light, height, width, upper), rel=0.01)


def test_jings_light_and_line_follow_from_lab_units():
    receiver = load_bench("typical", JING).receiver()
    assert decibels_off(light_under(receiver, 0.424), 10e-6, 10) < 3
    assert decibels_off(eit_line(receiver).height, JING_HEIGHT, 10) < 4


def test_calibrated_to_jings_line_the_best_lo_is_jings():
    fitted = {"coupling.rabi_frequency": "3.83 MHz", "atoms.own_dephasing": "2.25 MHz"}  # by `calibrate_jing`
    receiver = load_bench("typical", JING | fitted).receiver()
    line = eit_line(receiver)
    assert (line.height, line.width) == pytest.approx((JING_HEIGHT, JING_WIDTH), rel=0.02)
    assert decibels_off(steady_maxima(receiver, least_field=0.08)[-1][0], 0.424, 20) < 3


def test_design_leaves_the_lower_maximum_of_jings_bench_alone():
    receiver = load_bench("paper", JINGS_CELL | FLAT).receiver()
    maxima = maxima_or_none(receiver, calibrated=False)
    low, high = lo_span(receiver, Limits(), maxima)
    assert [each.field for each in maxima.maxima] == pytest.approx([0.0194, 0.176], rel=0.01)
    assert 0.1 < low < maxima.recommended.field < high


def test_sedlaceks_line_and_its_rise_in_a_weak_field():
    if not importlib.util.find_spec("arc"):
        pytest.skip("ARC is not installed")
    sharp = {"atoms.dephasing": "0 Hz", "atoms.own_dephasing": "0 Hz"}
    found, unbroadened = (sedlacek(load_bench("typical", SEDLACEK | keys).receiver()) for keys in ({}, sharp))
    assert unbroadened["rise"] == pytest.approx(0.045, rel=0.1)
    assert found["transition"] == pytest.approx(14.233e9, rel=2e-4)
    assert 4e6 < found["width"] < 5e6
    assert decibels_off(found["rise_field"], 0.0715, 20) < 3
    assert decibels_off(found["end_field"], 0.14, 20) < 3
    assert 1.5 < found["rise"] / 0.045 < 2.5  # a miss, which docs/theory.md states
