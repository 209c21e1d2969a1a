"""Against values from brute-force quadrature, and the paper's numbers recomputed from its equations."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

from labctl.analysis.theory.atoms.master_equation import Drive, coherence
from labctl.analysis.theory.planning.maximise import best_between
from labctl.analysis.theory.planning.paper_numbers import compare, paper_forms
from labctl.analysis.theory.receiver import Atoms, Cell, Horn, Receiver
from labctl.analysis.theory.response.aperture import gain
from labctl.analysis.theory.response.blackbody import xi
from labctl.analysis.theory.response.closed_forms import ClosedForms
from labctl.analysis.theory.response.sensitivity import decibels, snr

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text("utf-8"))
MHZ = math.tau * 1e6


@pytest.mark.parametrize("row", REFERENCE["xi"])
def test_xi(row):
    assert xi(row["d"], math.sin(math.radians(row["lo_angle_deg"]))) == pytest.approx(
        row["xi"], rel=1e-6, abs=0
    )


@pytest.mark.parametrize("noise", ["independent", "correlated"])
@pytest.mark.parametrize("row", REFERENCE["snr"])
def test_snr_by_the_integral_and_in_closed_form(row, noise):
    cell = Cell(row["length_m"], row["segments"], row["gap_m"], row["window_transmission"])
    receiver = Receiver(
        cell=cell,
        atoms=Atoms("measured", 42.4, 2.08e-5),
        lo=Horn(34.6e-3, math.radians(row["lo_angle_deg"])),
        signal=Horn(154.9e-6, math.radians(row["signal_angle_deg"])),
        correlated_noise=noise == "correlated",
    )
    ratios = [snr(receiver), ClosedForms.of(receiver).snr(cell.length, cell.segments, cell.gap)]
    assert decibels(ratios) == pytest.approx(row[f"snr_db_{noise}"], abs=0.001)


def test_best_length():
    forms = paper_forms()
    length = best_between(lambda length: float(forms.snr(length)), 0.01, 1)
    found = {"length_m": length, "snr_db": decibels(forms.snr(length))}
    assert found == pytest.approx(REFERENCE["best_length"], rel=1e-4)


@pytest.mark.parametrize("row", REFERENCE["gain"])
def test_gain(row):
    receiver = Receiver(
        cell=Cell(row["length_m"], row["segments"], row["gap_m"]),
        lo=Horn(1, distance=row["lo_distance_m"] or math.inf),
        signal=Horn(1, math.radians(row["signal_angle_deg"]), row["signal_distance_m"] or math.inf),
    )
    assert gain(receiver, np.radians(row["lo_angle_deg"])) == pytest.approx(row["gain"], abs=1e-5)


@pytest.mark.parametrize("row", REFERENCE["coherence"])
def test_coherence(row):
    names = ("rf_rabi", "probe_detuning", "coupling_detuning", "rf_detuning")
    drive = Drive(5.7 * MHZ, 0.89 * MHZ, *(row[f"{name}_mhz"] * MHZ for name in names))
    expected = complex(row["rho12_real"], row["rho12_imag"])
    assert coherence(Atoms("thermal"), drive, row["temperature_k"]) == pytest.approx(expected, rel=1e-6)


def test_the_papers_numbers_recomputed():
    expected = {
        ("Attenuation", "paper"): (42.77, 0.005),
        ("Slope", "paper"): (2.094e-5, 5e-9),
        ("Attenuation", "thermal"): (44.27, 0.005),
        ("Slope", "thermal"): (-2.00e-7, 5e-10),
        ("BBR-to-PSN ratio", "measured"): (3106, 0.5),
        ("Best single length, by the exact SNR", "measured"): (19.455, 0.002),
    }
    to_one_decimal = {
        "Best single length, by the formula": 19.6,
        "Gain from 1 cm to 21 cm": 8.7,
        "Longest cell within 3 dB, at 2.5e10 cm^-3": 48.5,
        "Longest cell within 3 dB, at 5e10 cm^-3": 25.8,
        "Longest cell within 3 dB, at 10e10 cm^-3": 13.7,
        "Best M, 5 cm, n_t = 0.9": 16.5,
        "Best M, 5 cm, n_t = 0.99": 105.0,
        "Best M, 5 cm, n_t = 0.995": 176.5,
        "Best M, 15 cm, n_t = 0.99": 59.7,
        "Gain at best M, 5 cm, n_t = 0.9": 7.0,
        "Gain at best M, 5 cm, n_t = 0.995": 16.4,
        "SNR at M = 1, 5 cm, n_t = 0.99": 20.8,
        "SNR at best M, 5 cm, n_t = 0.99": 35.3,
        "SNR at M = 1, 15 cm, n_t = 0.99": 25.2,
        "SNR at best M, 15 cm, n_t = 0.99": 31.9,
        "Beamwidth, 4 cm, M = 1, by the formula": 54.8,
        "Beamwidth, 4 cm, M = 1, in angle": 57.1,
        "Beamwidth, 16 cm, M = 1, by the formula": 13.7,
        "Beamwidth, 16 cm, M = 32, by the formula": 3.2,
    }
    rows = compare()
    ours = {(row.quantity, row.atoms_model): row.recomputed for row in rows}
    for key, (value, within) in expected.items():
        assert ours[key] == pytest.approx(value, abs=within), key
    assert {
        r.quantity: round(r.recomputed, 1) for r in rows if r.quantity in to_one_decimal
    } == to_one_decimal
