"""Compares the numbers printed in the paper with those computed from its equations."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.atoms.attenuation import attenuation_and_slope
from labctl.analysis.theory.planning.maximise import best_between
from labctl.analysis.theory.receiver import Atoms, Cell, Receiver
from labctl.analysis.theory.response.closed_forms import ClosedForms
from labctl.analysis.theory.response.plane_waves import auto_gap, beamwidth, beamwidth_in_sine
from labctl.analysis.theory.response.sensitivity import decibels

PRINTED_ATTENUATION, PRINTED_SLOPE = 42.4, 2.08e-5
DENSITIES = (2.5e16, 5e16, 10e16)


@dataclass(frozen=True)
class Comparison:
    quantity: str
    unit: str
    printed: float
    recomputed: float
    atoms_model: str = "measured"


def paper_forms(window_transmission: float = 1.0, density: float = Cell.density) -> ClosedForms:
    """The setting of the paper's figures: its printed chi and slope, and independent segments."""
    share = density / Cell.density
    atoms = Atoms("measured", PRINTED_ATTENUATION * share, PRINTED_SLOPE * share)
    cell = Cell(window_transmission=window_transmission)
    return ClosedForms.of(Receiver(cell=cell, atoms=atoms, correlated_noise=False))


def paper_array(length: float, segments: int) -> Receiver:
    return Receiver(cell=Cell(length, segments, auto_gap(Receiver().wavelength, length, segments)))


def exact_best_segments(forms: ClosedForms, length: ArrayLike) -> Floats:
    """Return the count up to 1000 with the best SNR, for independent segments. Lengths broadcast."""
    counts = np.arange(1.0, 1001)
    return np.asarray(counts[forms.snr(np.asarray(length)[..., None], counts).argmax(axis=-1)])


def compare() -> list[Comparison]:
    return [*_atoms(), *_single_cell(), *_segments(), *_beamwidths()]


def _atoms() -> list[Comparison]:
    rows = []
    for atoms in (Atoms("paper"), Atoms("thermal")):
        attenuation, slope = attenuation_and_slope(Receiver(atoms=atoms))
        rows.append(Comparison("Attenuation", "1/m", PRINTED_ATTENUATION, attenuation, atoms.model))
        rows.append(Comparison("Slope", "s/m", PRINTED_SLOPE, slope, atoms.model))
    return rows


def _single_cell() -> list[Comparison]:
    forms = paper_forms()
    rows = [
        Comparison("BBR-to-PSN ratio", "", 3198.5, forms.noise_ratio),
        Comparison("Best single length, by the formula", "cm", 21, 100 * forms.best_length()),
        Comparison("Best single length, by the exact SNR", "cm", 21, 100 * _exact_best_length(forms)),
        Comparison("Gain from 1 cm to 21 cm", "dB", 10, float(decibels(forms.snr(0.21) / forms.snr(0.01)))),
    ]
    for density, printed in zip(DENSITIES, (49, 26, 14), strict=True):
        name = f"Longest cell within 3 dB, at {density / 1e16:g}e10 cm^-3"
        rows.append(Comparison(name, "cm", printed, 100 * _longest_within_3_db(paper_forms(density=density))))
    return rows


def _exact_best_length(forms: ClosedForms) -> float:
    return best_between(lambda length: float(forms.snr(length)), 0.01, 1)


def _longest_within_3_db(forms: ClosedForms) -> float:
    best = _exact_best_length(forms)
    lengths = np.linspace(best, 2 * best, 1001)
    loss = decibels(forms.snr(best) / forms.snr(lengths))
    return float(np.interp(3, loss, lengths))


def _segments() -> list[Comparison]:
    # The paper prints SNRs for some cases, and for others only the gain over one segment.
    cases = (
        (0.05, 0.9, 17, (7,)),
        (0.05, 0.99, 106, (21, 35)),
        (0.05, 0.995, 178, (17,)),
        (0.15, 0.99, 60, (25, 32)),
    )
    rows = []
    for length, transmission, printed_count, printed_db in cases:
        forms, case = paper_forms(transmission), f"{100 * length:g} cm, n_t = {transmission}"
        count = float(forms.best_segments(length))
        single, best = decibels(forms.snr(length, [1, round(count)])).tolist()
        rows.append(Comparison(f"Best M, {case}", "", printed_count, count))
        exact = float(exact_best_segments(forms, length))
        rows.append(Comparison(f"Best M by the exact SNR, {case}", "", printed_count, exact))
        if len(printed_db) == 1:
            rows.append(Comparison(f"Gain at best M, {case}", "dB", printed_db[0], best - single))
        else:
            rows.append(Comparison(f"SNR at M = 1, {case}", "dB", printed_db[0], single))
            rows.append(Comparison(f"SNR at best M, {case}", "dB", printed_db[-1], best))
    return rows


def _beamwidths() -> list[Comparison]:
    rows = []
    for length, segments, printed in ((0.04, 1, 54.8), (0.16, 1, 13.7), (0.16, 32, 3.2)):
        array, case = paper_array(length, segments), f"Beamwidth, {100 * length:g} cm, M = {segments}"
        for way, width in (("by the formula", beamwidth_in_sine(array)), ("in angle", beamwidth(array))):
            assert width is not None
            rows.append(Comparison(f"{case}, {way}", "deg", printed, math.degrees(width), "any"))
    return rows
