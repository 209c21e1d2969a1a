"""The vapor's transmission and its derivatives, fast enough to fit with.

In u, the logarithm of the probe's power, the column density that the probe has crossed is the integral of
du / cross-section. That integrand is smooth, so a few nodes in u follow the probe through the whole cell.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial

from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.atoms.attenuation import line_strength, side_cross_section
from labctl.analysis.theory.atoms.beams import rays
from labctl.analysis.theory.atoms.gradient import BY, cross_section_gradient
from labctl.analysis.theory.atoms.master_equation import Drive
from labctl.analysis.theory.constants import BOLTZMANN
from labctl.analysis.theory.receiver import Receiver

_SUBLEVEL_RABI = math.sqrt(2 / 3)  # of m_J = 3/2, over that of m_J = 1/2
_THREE_FIELDS, _THEIR_SHARES = math.sqrt(3) * np.array([-1.0, 0.0, 1.0]), np.array([1, 4, 1]) / 6
_NAMES = (*BY, "field_spread", "sublevel_share")
_STEP = 1e-5


class Accuracy(NamedTuple):
    rays: int  # across Gaussian beams
    depths: int  # nodes along the fading probe, and one more for each 3 of optical depth
    spacing: float  # of a spectrum's nodes, over their distance from a peak


COARSE, FINE = Accuracy(3, 2, 0.5), Accuracy(5, 4, 0.33)


@dataclass(frozen=True)
class Unevenness:
    """Why atoms split by different amounts. None leaves a cause out."""

    field_spread: float | None = None  # rms along the cell, over the mean
    sublevel_share: float | None = None  # of the atoms, in m_J = 3/2

    def classes(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Each class's RF Rabi frequency over the nominal one and its share, then the derivatives of both."""
        offsets, even = (np.zeros(1), np.ones(1))
        if self.field_spread is not None:
            offsets, even = _THREE_FIELDS, _THEIR_SHARES
        rabis, shares, by_share = np.ones(1), np.ones(1), np.zeros(1)
        if (share := self.sublevel_share) is not None:
            rabis, shares, by_share = np.array([[1, _SUBLEVEL_RABI], [1 - share, share], [-1, 1]])
        pairs = (
            (1 + (self.field_spread or 0) * offsets, rabis),
            (even, shares),
            (offsets, rabis),
            (even, by_share),
        )
        factors, weights, by_spread, by_sublevel = (np.outer(*pair).ravel() for pair in pairs)
        return factors, weights, by_spread, by_sublevel


EVEN = Unevenness()


def transmission(
    receiver: Receiver, drive: Drive, accuracy: Accuracy = FINE, uneven: Unevenness = EVEN
) -> tuple[Floats, dict[str, Floats]]:
    """The vapor's transmission without the windows, at each point of `drive`, and its derivatives by name.

    The names are those of `gradient.BY` and of `Unevenness`, and "density". The lasers' Rabi frequencies in
    `drive` are single values, on the axis and before the first window.
    """
    cell = receiver.cell
    rf, *detunings = (each[:, None, None] for each in np.broadcast_arrays(*map(np.atleast_1d, drive[2:])))
    shares, probes, couplings = rays(receiver, accuracy.rays)
    probe_parts, coupling_parts = probes / receiver.probe.rabi, couplings / receiver.coupling.rabi
    if receiver.depleted:
        probe_parts = probe_parts * cell.window_transmission ** (cell.segments / 2)
    column = cell.density * cell.length

    # The axes are point, ray, depth, and then class of atoms.
    entering = np.asarray(drive.probe) * probe_parts[:, None]
    reach = _depth_without_eit(receiver, entering, detunings[0]) if receiver.depleted else np.zeros((1, 1, 1))
    count = accuracy.depths + int(reach.min(axis=1).max() / 3) if receiver.depleted else 1
    nodes, to_powers = _depth_nodes(min(count, 8))
    fading = np.exp(-reach * nodes / 2)
    local = Drive(entering * fading, np.asarray(drive.coupling) * coupling_parts[:, None], rf, *detunings)
    section, slopes = _mixed(receiver, local, uneven)
    slopes[..., 0] *= probe_parts[:, None] * fading
    slopes[..., 1] *= coupling_parts[:, None]

    if receiver.depleted:
        depth, by_column, changes = _follow(column, section, slopes, reach[..., 0], to_powers)
    else:
        depth, by_column, changes = column * section[..., 0], section[..., 0], column * slopes[..., 0, :]
    passed = shares * np.exp(-depth)
    gradient = dict(zip(_NAMES, -np.einsum("pr,prn->np", passed, changes), strict=True))
    return passed.sum(axis=1), gradient | {"density": -cell.length * (passed * by_column).sum(axis=1)}


def density_for(receiver: Receiver, depth: float) -> float:
    """About the density that gives the probe this optical depth beside the EIT line."""
    probe = np.array(receiver.probe.rabi / (math.sqrt(2) if receiver.probe.diameter else 1))
    fading = math.exp(-depth / 4) if receiver.depleted else 1
    return float(depth / receiver.cell.length / _two_level(receiver, probe * fading, np.zeros(())))


@functools.cache
def _depth_nodes(count: int) -> tuple[Floats, Floats]:
    """Gauss nodes from 0 to 1, and the matrix that turns values there into a polynomial's coefficients."""
    nodes = (legendre.leggauss(count)[0] + 1) / 2
    return nodes, np.linalg.inv(polynomial.polyvander(nodes, count - 1)).astype(float)


def _mixed(receiver: Receiver, local: Drive, uneven: Unevenness) -> tuple[Floats, Floats]:
    """The cross-section averaged over the classes of atoms, and its derivatives by `_NAMES`."""
    atoms, temperature = receiver.atoms, receiver.cell.temperature
    factors, weights, by_spread, by_sublevel = (uneven if np.any(local.rf) else EVEN).classes()
    each = Drive(*(np.asarray(value)[..., None] for value in local))
    rf = np.asarray(each.rf)
    sections, slopes = cross_section_gradient(atoms, each._replace(rf=rf * factors), temperature)
    further = [(slopes[..., 2] * rf) @ (weights * by_spread), sections @ by_sublevel]
    slopes[..., 2] *= factors
    section, slopes = sections @ weights, np.concatenate([weights @ slopes, np.stack(further, -1)], axis=-1)
    if atoms.side_lines:
        probe, detuning, shift = (
            np.asarray(local.probe),
            np.asarray(local.probe_detuning),
            atoms.decay[0] / 100,
        )
        side = side_cross_section(atoms, probe, detuning, temperature)
        stronger = side_cross_section(atoms, probe * (1 + _STEP), detuning, temperature)
        slopes[..., 0] += (stronger - side) / (_STEP * probe)
        slopes[..., 3] += (side_cross_section(atoms, probe, detuning + shift, temperature) - side) / shift
        faster = replace(atoms, transit=atoms.transit * (1 + _STEP))
        by_transit = (side_cross_section(faster, probe, detuning, temperature) - side) / _STEP
        slopes[..., BY.index("transit")] += by_transit / (atoms.transit or 1)
        section = section + side
    return section, slopes


def _follow(
    column: float, section: Floats, slopes: Floats, reach: Floats, to_powers: Floats
) -> tuple[Floats, Floats, Floats]:
    """The optical depth at which the probe has crossed `column`, and its derivatives by that and the rest."""
    inverse = np.moveaxis((1 / section) @ to_powers.T, -1, 0)
    crossed = polynomial.polyint(inverse)
    end = np.minimum(column * section.mean(axis=-1) / reach, 1.5)  # in units of `reach`
    least = 0.5 / section.max(axis=-1)  # keeps a wild trial step finite
    for _ in range(4):
        steepness = np.maximum(polynomial.polyval(end, inverse, tensor=False), least)
        end = np.clip(
            end - (polynomial.polyval(end, crossed, tensor=False) - column / reach) / steepness, 0, 2
        )
    powers = np.arange(1, len(to_powers) + 1)
    weights = (reach / steepness)[..., None] * ((end[..., None] ** powers / powers) @ to_powers) / section**2
    return reach * end, 1 / steepness, np.einsum("prd,prdn->prn", weights, slopes)


def _depth_without_eit(receiver: Receiver, entering: Floats, detuning: Floats) -> Floats:
    """Roughly how far the probe fades, which is the range that the nodes must cover."""
    column, depth = receiver.cell.density * receiver.cell.length, np.zeros(())
    for _ in range(4):
        depth = column * _two_level(receiver, entering * np.exp(-depth / 5), detuning)
    return np.maximum(depth, 1e-9)


def _two_level(receiver: Receiver, probe: Floats, detuning: Floats) -> Floats:
    """The cross-section with no coupling laser: a Voigt profile, broadened by the probe."""
    from scipy.special import voigt_profile

    atoms, temperature = receiver.atoms, receiver.cell.temperature
    decay = atoms.decay[0] + 2 * atoms.transit
    width = np.sqrt(decay**2 + 2 * probe**2)
    doppler = math.tau / atoms.probe_wavelength * math.sqrt(BOLTZMANN * temperature / atoms.mass)
    section = line_strength(atoms) * math.pi / 2 * decay / width * voigt_profile(detuning, doppler, width / 2)
    return np.asarray(
        section + (side_cross_section(atoms, probe, detuning, temperature) if atoms.side_lines else 0)
    )
