"""Finds keys of a bench that cannot both be true, such as a beam's power and its Rabi frequency."""

import math
from collections.abc import Iterator

from labctl.analysis.errors import InputError
from labctl.analysis.theory.atoms.lab_units import rabi_on_axis, transit_rate, vapor_density
from labctl.analysis.theory.receiver import Beam, Receiver
from labctl.benchfile.physics import Physics

# Beyond these ratios two values disagree. Fitted values are effective ones, and get more room.
_RABI_SLACK, _FITTED_RABI_SLACK, _DENSITY_SLACK = 1.15, 2.0, 1.3
_TRANSIT_SLACK = 2.0  # published formulas differ by this much
_DIAMETERS = (0.05e-3, 15e-3)  # of the beams that vapor cells see
# The power that goes with each Rabi frequency of `paper` and `lab`, and `lab`'s cooled cell.
_PRESET_POWERS = {("probe", 5.7e6): 120e-6, ("coupling", 0.89e6): 40e-3, ("coupling", 3e6): 450e-3}
_COOLED_CELL = (3e15, 290.0)


def contradictions(physics: Physics) -> list[str]:
    receiver, model = physics.receiver(), physics.atoms.model
    if model == "measured":
        return []
    atoms = receiver.atoms
    probe_dipole = atoms.cycling_dipole if model == "paper" else atoms.probe_dipole
    found = [
        *_rabi_frequency(physics, "probe", receiver.probe, probe_dipole),
        *_rabi_frequency(physics, "coupling", receiver.coupling, atoms.coupling_dipole),
    ]
    if model == "thermal" and not physics.atoms.calibrated:
        found += [*_density(physics, receiver), *_rates(receiver)]
    return found


def _rabi_frequency(physics: Physics, role: str, beam: Beam, dipole: float) -> Iterator[str]:
    given = f"{role}.rabi_frequency is {_megahertz(beam.rabi)}"
    power = f"{role}.power of {beam.power * 1e3:.3g} mW"
    if beam.diameter:
        expected = rabi_on_axis(beam.power, beam.diameter, dipole)
        if _differ(beam.rabi, expected, _FITTED_RABI_SLACK if physics.atoms.calibrated else _RABI_SLACK):
            yield (
                f"{given}, but {power} in a beam of {beam.diameter * 1e3:.3g} mm gives "
                f'{_megahertz(expected)} on the axis. labctl uses the first; set it to "auto" for the second.'
            )
        return
    fix = f"Give {role}.diameter, and the Rabi frequency follows from the power."
    usual = _PRESET_POWERS.get((role, getattr(physics, role).rabi_frequency))
    # A flat beam stands for a Gaussian one of twice its intensity on the axis.
    diameter = rabi_on_axis(beam.power, 1.0, dipole) / (math.sqrt(2) * beam.rabi)
    dipole_known = role == "probe" or physics.atoms.ladder.coupling_dipole or physics.atoms.has_paper_states
    if usual and _differ(beam.power, usual, _RABI_SLACK**2):
        yield (
            f"{given}, which goes with {usual * 1e3:.3g} mW. In the same beam, {power} gives "
            f"{_megahertz(beam.rabi * math.sqrt(beam.power / usual))}. {fix}"
        )
    elif dipole_known and not _DIAMETERS[0] <= diameter <= _DIAMETERS[1]:
        yield f"{given}, which with {power} takes a beam {diameter * 1e3:.2g} mm wide. {fix}"


def _density(physics: Physics, receiver: Receiver) -> Iterator[str]:
    cell = receiver.cell
    if math.isclose(cell.density, _COOLED_CELL[0]) and cell.temperature == _COOLED_CELL[1]:
        return
    try:
        expected = vapor_density(physics.atoms.species, cell.temperature)
    except InputError:
        return
    if _differ(cell.density, expected, _DENSITY_SLACK):
        cause = "a colder spot" if cell.density < expected else "a warmer cell or an enriched isotope"
        yield (
            f"cell.density is {cell.density / 1e6:.3g} cm^-3, but the vapor pressure at cell.temperature of "
            f"{cell.temperature:g} K gives {expected / 1e6:.3g} cm^-3. labctl uses the first, which needs "
            f'{cause}; set it to "auto" for the second.'
        )


def _rates(receiver: Receiver) -> Iterator[str]:
    atoms, coupling = receiver.atoms, receiver.coupling
    diameters = [beam.diameter for beam in (receiver.probe, coupling) if beam.diameter]
    if diameters:
        expected = transit_rate(min(diameters), receiver.cell.temperature, atoms.mass)
        if _differ(atoms.transit, expected, _TRANSIT_SLACK):
            yield (
                f"atoms.transit is {_kilohertz(atoms.transit)}, but a beam of {min(diameters) * 1e3:.3g} mm "
                f'gives {_kilohertz(expected)}. labctl uses the first; set it to "auto" for the second.'
            )
    if atoms.dephasing < (least := math.pi * coupling.linewidth) * (1 - 1e-9):
        yield (
            f"atoms.dephasing is {_kilohertz(atoms.dephasing)}, but coupling.linewidth of "
            f"{coupling.linewidth / 1e3:.3g} kHz alone gives {_kilohertz(least)}. Raise atoms.dephasing."
        )


def _differ(first: float, second: float, slack: float) -> bool:
    return first > slack * second or second > slack * first


def _megahertz(rate: float) -> str:
    return f"{rate / math.tau / 1e6:.3g} MHz"


def _kilohertz(rate: float) -> str:
    return f"{rate / math.tau / 1e3:.4g} kHz"
