"""The allowances for Zeeman sublevels and glass, against sums over sublevels and Maxwell's equations."""

import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest
from formula_spectra import FIELD, spectra

from labctl.analysis.theory.receiver import Atoms, Receiver
from labctl.analysis.tuning.autler_townes import analyse_autler_townes
from labctl.analysis.tuning.field_errors import Sublevels, uneven_field

CAESIUM = Sublevels.of("Cs 6S1/2 6P3/2 47D5/2 48P3/2")
SOLVED = json.loads((Path(__file__).parents[1] / "sim" / "glass_reference.json").read_text("utf-8"))


def test_caesiums_share_and_ratio():
    assert (CAESIUM.share, CAESIUM.ratio) == pytest.approx((0.24439, 0.8165), rel=1e-4)
    assert CAESIUM.shift(3) == pytest.approx(-0.04, abs=0.006)
    assert abs(CAESIUM.shift(40)) < 1e-3  # the two doublets have parted
    assert Sublevels.of("Rb87 5S1/2 5P3/2 50S1/2 50P3/2").shift(3) == 0


@pytest.mark.parametrize(
    ("states", "spin", "lower", "upper"),
    [
        ("Cs 6S1/2 6P3/2 47D5/2 48P3/2", 3.5, 2.5, 1.5),
        ("Rb87 5S1/2 5P3/2 53D5/2 52F7/2", 1.5, 2.5, 3.5),
        ("Rb85 5S1/2 5P3/2 53D3/2 54P3/2", 2.5, 1.5, 1.5),
    ],
)
def test_sublevels_against_clebsch_gordan_sums(states, spin, lower, upper):
    wigner = pytest.importorskip("arc.wigner")

    def coupled(j1, m1, j2, m2, j):
        allowed = abs(m1) <= j1 and abs(m2) <= j2 and abs(m1 + m2) <= j
        return wigner.CG(j1, m1, j2, m2, j, m1 + m2) ** 2 if allowed else 0.0

    weights = dict.fromkeys((0.5, 1.5), 0.0)
    for m_f, m_j in itertools.product(np.arange(-spin - 0.5, spin + 1), (-1.5, -0.5, 0.5, 1.5)):
        probe = coupled(spin + 0.5, m_f, 1, 0, spin + 1.5) * coupled(1.5, m_j, spin, m_f - m_j, spin + 1.5)
        weights[abs(m_j)] += probe * coupled(1.5, m_j, 1, 0, lower)
    ratio = math.sqrt(coupled(lower, 1.5, 1, 0, upper) / coupled(lower, 0.5, 1, 0, upper))
    found = Sublevels.of(states)
    assert (found.share, found.ratio) == pytest.approx((weights[1.5] / sum(weights.values()), ratio))


def test_the_error_bar_covers_a_line_with_sublevels():
    readings = spectra([10, 13, 16], parts=([0.75561, 0.24439], [1, 0.8165]))
    bare = analyse_autler_townes(readings, Atoms(), "coupling", 400e6).field
    result = analyse_autler_townes(readings, Atoms(), "coupling", 400e6, sublevels=CAESIUM)
    assert FIELD - bare.value > 3 * bare.sigma
    assert FIELD - result.field.value == pytest.approx(result.field.sigma, rel=0.25)
    assert "the mean along the cell" in result.rows()[0][1]


@pytest.mark.parametrize("tube", SOLVED["tubes"])
@pytest.mark.parametrize("which", [0, 1])
def test_the_error_bar_covers_the_mean_field_in_a_solved_tube(tube, which):
    sizes = np.hypot(tube["field_over_incident_real"][which], tube["field_over_incident_imag"][which])
    sizes = (sizes[1:] + sizes[:-1]) / 2
    readings = spectra([10, 13, 16], parts=(np.full(len(sizes), 1 / len(sizes)), sizes))
    angle = math.radians(SOLVED["field_angles_deg"][which])
    uneven = uneven_field(Receiver(), angle, (tube["diameter_m"], tube["wall_and_window_m"]), None)
    field = analyse_autler_townes(readings, Atoms(), "coupling", 400e6, uneven=uneven).field
    assert abs(field.value - FIELD * sizes.mean()) < field.sigma < 0.07 * field.value


def test_an_ordinary_tube_stands_in_for_unknown_glass():
    ordinary = uneven_field(Receiver(), 0.0, (25e-3, 1.5e-3), None)
    assert uneven_field(Receiver(), 0.0, None, None) == pytest.approx(ordinary, rel=0.02)
    assert uneven_field(Receiver(), 0.0, None, -20.0) > 1.25 * ordinary
