"""The fit's own forward model, against the full theory, rydiqule and finite differences."""

import math
from dataclasses import replace

import numpy as np
import pytest

from labctl.analysis.spectroscopy.vapor import Unevenness, transmission
from labctl.analysis.theory.atoms.attenuation import drive_at_entrance
from labctl.analysis.theory.receiver import Horn
from labctl.analysis.theory.response.photocurrent import transmitted_dc
from labctl.benchfile.load import load_bench

MHZ = math.tau * 1e6
SCAN = np.array([-9.0, 0.5, 4.0]) * MHZ


def bench(name, *overrides):
    receiver = load_bench(name, overrides).receiver()
    return replace(receiver, lo=Horn(0.5), signal=Horn(0.0))


@pytest.mark.parametrize(
    ("receiver", "scanned"),
    [
        (bench("lab", "atoms.own_dephasing=200kHz", "lo.detuning=1MHz"), "probe_detuning"),
        (bench("lab", "atoms.depletion=false", "atoms.dephasing=400kHz"), "coupling_detuning"),
        (bench("typical"), "coupling_detuning"),
    ],
)
def test_it_agrees_with_the_full_theory(receiver, scanned):
    scale = receiver.input_current * receiver.cell.window_transmission**2
    expected = transmitted_dc(receiver, **{scanned: SCAN}) / scale
    found, _ = transmission(receiver, drive_at_entrance(receiver)._replace(**{scanned: SCAN}))
    assert found == pytest.approx(expected, rel=2e-3)


def test_it_agrees_with_rydiqule():
    pytest.importorskip("rydiqule", reason="rydiqule is not installed")
    from atoms_benches import Vapor

    keys = "cell.length=7.5cm cell.temperature=295K cell.density=1e16m^-3 atoms.transit=35kHz"
    receiver = bench("lab", *keys.split(), "atoms.own_dephasing=300kHz")
    found, _ = transmission(receiver, drive_at_entrance(receiver)._replace(coupling_detuning=SCAN))
    assert found == pytest.approx(Vapor().transmission(0.5, coupling_detuning=SCAN / MHZ), rel=2e-4)


def test_each_derivative_matches_a_finite_difference():
    start = bench("typical", "cell.length=5cm", "lo.detuning=1MHz", "probe.detuning=2MHz")
    drive, uneven = drive_at_entrance(start)._replace(coupling_detuning=SCAN), Unevenness(0.1, 0.2)
    _, derivatives = transmission(start, drive, uneven=uneven)
    assert len(derivatives) == 12
    for name, derivative in derivatives.items():
        owner = next(each for each in (drive, uneven, start.atoms, start.cell) if hasattr(each, name))
        step, sides = 1e-4 * np.max(getattr(owner, name)), []
        for change in ({name: getattr(owner, name) + sign * step} for sign in (-1, 1)):
            moved = [
                each
                if each is not owner
                else each._replace(**change)
                if each is drive
                else replace(each, **change)
                for each in (drive, uneven, start.atoms, start.cell)
            ]
            sides.append(
                transmission(replace(start, atoms=moved[2], cell=moved[3]), moved[0], uneven=moved[1])[0]
            )
        difference = (sides[1] - sides[0]) / (2 * step)
        assert derivative == pytest.approx(difference, abs=5e-3 * np.abs(difference).max()), name
