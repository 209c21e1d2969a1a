"""The `[atoms]` table: the model, its rates in Hz, and the constants of the ladder."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from labctl.analysis.theory.atoms.lab_units import with_hyperfine
from labctl.analysis.theory.atoms.ladder import PAPER_STATES
from labctl.analysis.theory.constants import ATOMIC_DIPOLE, ATOMIC_MASS
from labctl.analysis.theory.receiver import Atoms
from labctl.benchfile.key_types import LIST, Broadening, Fraction, Frequency, In, Table

Rate = Annotated[float, In("Hz", least=1e-3, most=1e10)]
Mass = Annotated[float, In("u", least=1, most=1000)]
Wavelength = Annotated[float, In("m", least=100e-9, most=100e-6)]
Dipole = Annotated[float, In("ea0", least=1e-6, most=1e6)]
Transit = Annotated[float | Literal["auto"], In("Hz", least=0, most=1e10, words=("auto",))]
Decay = Annotated[tuple[Rate, Rate, Rate], LIST]

_TO_SI = {"mass": ATOMIC_MASS}
_TO_SI |= dict.fromkeys(("cycling_dipole", "probe_dipole", "coupling_dipole", "rf_dipole"), ATOMIC_DIPOLE)
_TO_SI |= dict.fromkeys(("decay", "transit", "dephasing", "own_dephasing"), math.tau)


class LadderTable(Table):
    """The constants of `states`. They are kept with the bench, so that it loads again without ARC."""

    states: str
    rf_frequency: Frequency
    mass: Mass
    probe_wavelength: Wavelength
    coupling_wavelength: Wavelength
    cycling_dipole: Dipole
    probe_dipole: Dipole
    rf_dipole: Dipole
    ground_share: Fraction
    decay: Decay
    coupling_dipole: Dipole | None = None  # None: the paper's states, or a bench stored without it

    @classmethod
    def of(cls, states: str, atoms: Atoms) -> Self:
        def in_file_units(name: str) -> Any:
            values = np.divide(getattr(atoms, name), _TO_SI.get(name, 1))
            rounded = tuple(float(f"{value:.12g}") for value in values.flat)
            return rounded if values.ndim else rounded[0]

        values = {name: in_file_units(name) for name in cls.model_fields if name != "states"}
        if states == PAPER_STATES:  # or a stored ladder without one would inherit it from its preset
            del values["coupling_dipole"]
        return cls.model_construct(states=states, **values)


class AtomsTable(Table):
    model: Literal["paper", "measured", "thermal"] = "paper"
    attenuation: Annotated[float, In("1/m", least=1e-9, most=1e9)] | None = None
    slope: Annotated[float, In("s/m", least=-1e3, most=1e3)] | None = None
    depletion: bool = False
    transit: Transit = 0.0
    dephasing: Broadening = 0.0
    own_dephasing: Broadening = 0.0
    hyperfine: bool = False
    lag: bool = False
    calibrated: bool = False  # the rates were fitted to spectra
    lower_maximum: bool = True
    states: str = PAPER_STATES
    ladder: LadderTable = LadderTable.of(PAPER_STATES, Atoms())
    # Where given, these stand in for the ladder's.
    probe_dipole: Dipole | None = None
    rf_dipole: Dipole | None = None
    decay: Decay | None = None

    @property
    def has_paper_states(self) -> bool:
        return self.states == PAPER_STATES

    @property
    def species(self) -> str:
        return self.states.replace(",", " ").split(maxsplit=1)[0] if self.states.strip(" ,") else ""

    def atoms(self) -> Atoms:
        """Without a transit of "auto", which needs the beams: `Physics.receiver` adds that."""
        given = self.model_dump(exclude={"states", "ladder", "hyperfine", "calibrated"}, exclude_none=True)
        values = self.ladder.model_dump(exclude={"states"}, exclude_none=True) | given
        if self.transit == "auto":
            del values["transit"]
        for name in _TO_SI.keys() & values.keys():
            value, factor = values[name], _TO_SI[name]
            values[name] = tuple(factor * rate for rate in value) if name == "decay" else factor * value
        atoms = Atoms(**values)
        return with_hyperfine(atoms, self.states) if self.hyperfine and self.model == "thermal" else atoms

    @model_validator(mode="after")
    def _measured_atoms_alone_take_values(self) -> Self:
        given = (self.attenuation is not None, self.slope is not None)
        if self.model == "measured" and not all(given):
            raise ValueError(
                'the model "measured" needs atoms.attenuation and atoms.slope, '
                'such as "42.4 1/m" and "2.08e-5 s/m".'
            )
        if self.model != "measured" and any(given):
            raise ValueError(
                f'the model "{self.model}" computes atoms.attenuation and atoms.slope. '
                'Remove them, or set atoms.model to "measured".'
            )
        return self
