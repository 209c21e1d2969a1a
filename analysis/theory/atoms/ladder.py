"""Looks up the constants of a four-level ladder of caesium or rubidium in ARC, an optional package."""

import functools
import itertools
import math
import re
from typing import NamedTuple

from labctl.analysis.errors import InputError, suggest
from labctl.analysis.theory.constants import ATOMIC_DIPOLE, SPEED_OF_LIGHT
from labctl.analysis.theory.receiver import Atoms

PAPER_STATES = "Cs 6S1/2 6P3/2 47D5/2 48P3/2"
_SPECIES = {"Cs": ("Caesium", 6), "Rb85": ("Rubidium85", 5), "Rb87": ("Rubidium87", 5)}
_ORBITALS = "SPDFG"
_RYDBERG_LEVELS = range(15, 151)
_ROOM_TEMPERATURE = 300.0  # K: blackbody radiation shortens the Rydberg levels' lives


class _State(NamedTuple):
    n: int
    orbital: int
    j: float


@functools.cache
def look_up(states: str) -> Atoms:
    """`thermal` atoms for a ladder written like PAPER_STATES. Lasers and RF are linearly polarised."""
    arc_name, levels = _parse(states)
    from matplotlib import rc_context

    try:
        with rc_context():  # importing ARC would restyle every figure of this process
            import arc
    except ImportError as error:
        raise InputError(
            'naming other states needs ARC. In labctl\'s source folder, run: pip install ".[arc]"'
        ) from error
    atom = getattr(arc, arc_name)()
    ground, excited, *rydberg = levels
    probe, coupling, rf = (
        abs(float(atom.getTransitionFrequency(*lower, *upper))) for lower, upper in itertools.pairwise(levels)
    )
    second = 1 / atom.getStateLifetime(*excited)
    third, fourth = (1 / atom.getStateLifetime(*state, _ROOM_TEMPERATURE, state.n + 25) for state in rydberg)

    def dipole(lower: _State, upper: _State, start: float, change: int) -> float:
        element = atom.getDipoleMatrixElement(*lower, start, *upper, start + change, change)
        return abs(float(element)) * ATOMIC_DIPOLE

    return Atoms(
        model="thermal",
        mass=float(atom.mass),
        probe_wavelength=SPEED_OF_LIGHT / probe,
        coupling_wavelength=SPEED_OF_LIGHT / coupling,
        rf_frequency=rf,
        cycling_dipole=dipole(ground, excited, excited.j - 1, 1),
        probe_dipole=dipole(ground, excited, 0.5, 0),
        coupling_dipole=dipole(excited, rydberg[0], 0.5, 0),
        rf_dipole=dipole(rydberg[0], rydberg[1], 0.5, 0),
        ground_share=(atom.I + 1) / (2 * atom.I + 1),  # the upper hyperfine level
        decay=(float(second), float(third), float(fourth)),
    )


def _parse(states: str) -> tuple[str, list[_State]]:
    species, *names = states.replace(",", " ").split() or [""]
    matches = [re.fullmatch(rf"(\d+)([{_ORBITALS}])(\d)/2", name) for name in names]
    levels = [_State(int(m[1]), _ORBITALS.index(m[2]), int(m[3]) / 2) for m in matches if m]
    if len(levels) != 4 or len(names) != 4:
        raise InputError(f'{states!r} is not a species and four states. Write it like "{PAPER_STATES}".')
    if species not in _SPECIES:
        raise InputError(f"there is no species {species!r}. {suggest(species, _SPECIES)}")
    arc_name, lowest = _SPECIES[species]
    for name, level in zip(names, levels, strict=True):
        if not math.isclose(abs(level.j - level.orbital), 0.5):
            raise InputError(f"there is no state {name}. Its j must be l + 1/2 or l - 1/2.")
    if levels[0] != (lowest, 0, 0.5) or not lowest <= levels[1].n < _RYDBERG_LEVELS.start:
        raise InputError(f"{species} starts from {lowest}S1/2 and a low P state, such as {lowest}P3/2.")
    if any(level.n not in _RYDBERG_LEVELS for level in levels[2:]):
        raise InputError(f"the last two states need n from {_RYDBERG_LEVELS[0]} to {_RYDBERG_LEVELS[-1]}.")
    for (first, lower), (second, upper) in itertools.pairwise(zip(names, levels, strict=True)):
        if abs(lower.orbital - upper.orbital) != 1 or abs(lower.j - upper.j) > 1:
            raise InputError(f"no dipole couples {first} to {second}. Change l by 1, and j by 1 at most.")
    return arc_name, levels
