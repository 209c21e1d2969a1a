"""The tables that describe the physics. The defaults are the paper's. Angles are in degrees, rates in Hz."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from labctl.analysis.errors import InputError
from labctl.analysis.theory.atoms.lab_units import rabi_on_axis, transit_rate, vapor_density
from labctl.analysis.theory.atoms.ladder import PAPER_STATES, look_up
from labctl.analysis.theory.constants import SPEED_OF_LIGHT
from labctl.analysis.theory.receiver import Atoms, Beam, Branch, Cell, Horn, Receiver
from labctl.analysis.theory.response.plane_waves import auto_gap
from labctl.benchfile.atoms_table import AtomsTable, LadderTable
from labctl.benchfile.key_types import LIST, Angle, Broadening, Fraction, Frequency, In, Level, Table
from labctl.benchfile.surroundings import OR_NONE, GlassTable, RoomTable
from labctl.benchfile.units import format_measure

Distance = Annotated[float, In("m", above=0, words=("inf",))]
ElectricField = Annotated[float, In("V/m", above=0, most=1e3)]
Detuning = Annotated[float, In("Hz", least=-1e10, most=1e10)]
Power = Annotated[float, In("W", least=1e-12, most=1e3)]
Length = Annotated[float, In("m", above=0, least=1e-9, most=10)]
Offset = Annotated[float, In("m", least=-10, most=10)]
Temperature = Annotated[float, In("K", least=0, most=1000)]
Density = Annotated[float, In("m^-3", least=1, most=1e24)]
Direction = Annotated[float | Literal["mirror"], In("deg", least=-360, most=360, words=("mirror",))]
Diameter = Annotated[Annotated[float, In("m", least=1e-6, most=0.1)] | None, OR_NONE]
# "auto" follows from what a lab reads off its bench.
RabiFrequency = Annotated[float | Literal["auto"], In("Hz", least=1e-3, most=1e10, words=("auto",))]
VaporDensity = Annotated[float | Literal["auto"], In("m^-3", least=1, most=1e24, words=("auto",))]


class CellTable(Table):
    length: Length = 0.16
    segments: Annotated[int, Field(ge=1, le=10_000)] = 1
    gap: Annotated[float | Literal["auto"], In("m", least=0, most=10, words=("auto",))] = "auto"
    window_transmission: Fraction = 0.995
    temperature: Temperature = 290.0
    density: VaporDensity = 4.89e16
    lengths: Annotated[tuple[Length, ...], LIST] = ()
    offsets: Annotated[tuple[Offset, ...], LIST] = ()
    densities: Annotated[tuple[Density, ...], LIST] = ()
    temperatures: Annotated[tuple[Temperature, ...], LIST] = ()


class BranchTable(Table):
    """A further path of the LO: `amplitude` is its field over the LO horn's."""

    amplitude: Annotated[float, Field(ge=0, le=100)] = 1.0
    angle: Direction
    distance: Distance = math.inf
    phase: Angle = 0.0

    def branch(self) -> Branch:
        angle = None if self.angle == "mirror" else math.radians(self.angle)
        return Branch(self.amplitude, angle, self.distance, math.radians(self.phase))


class ReflectionTable(BranchTable):
    amplitude: Annotated[float, Field(ge=0, le=1)] = 0.0
    angle: Direction = "mirror"


class HornTable(Table):
    """`field` is what reaches the cell while the generator is set to `power`."""

    field: ElectricField
    power: Level
    angle: Angle = 0.0
    distance: Distance = math.inf
    pivot_along: Offset = 0.0
    pivot_toward: Offset = 0.0

    @model_validator(mode="after")
    def _pivot_has_a_radius(self) -> Self:
        if (self.pivot_along or self.pivot_toward) and math.isinf(self.distance):
            raise ValueError("a pivot off the cell's middle needs the rail's radius. Give it as distance.")
        return self

    def horn(self) -> Horn:
        return Horn(self.field, math.radians(self.angle), self.distance, self.pivot_along, self.pivot_toward)


class LoTable(HornTable):
    field: Annotated[float, In("V/m", least=1e-6, most=1e3)] = 34.6e-3
    power: Level = -17.0
    frequency: Frequency = 6.9458e9
    detuning: Detuning = 0.0
    zero_sigma: Annotated[float, In("deg", least=0, most=90)] = 0.0  # of its rail's zero, for the fit
    polarisation: Literal["across", "in-plane"] = "across"  # of every horn, against the rail's plane
    horns: Annotated[tuple[BranchTable, ...], LIST] = ()


class SignalTable(HornTable):
    field: ElectricField = 154.9e-6
    power: Level = -20.0
    beat_frequency: Annotated[float, In("Hz", least=1, most=1e10)] = 100e3


class BeamTable(Table):
    power: Power
    rabi_frequency: RabiFrequency
    detuning: Detuning = 0.0
    diameter: Diameter = None
    linewidth: Broadening = 0.0

    @model_validator(mode="after")
    def _auto_has_a_diameter(self) -> Self:
        if self.rabi_frequency == "auto" and self.diameter is None:
            raise ValueError('a rabi_frequency of "auto" needs the diameter. Give one of the two a value.')
        return self

    def beam(self, dipole: float) -> Beam:
        if self.rabi_frequency == "auto":
            assert self.diameter is not None
            rabi = rabi_on_axis(self.power, self.diameter, dipole)
        else:
            rabi = math.tau * self.rabi_frequency
        return Beam(self.power, rabi, math.tau * self.detuning, self.diameter, self.linewidth)


class ProbeTable(BeamTable):
    power: Power = 120e-6
    rabi_frequency: RabiFrequency = 5.7e6
    intensity_noise: Annotated[float, In("1/Hz", least=0, most=1)] = 0.0


class CouplingTable(BeamTable):
    power: Power = 40e-3
    rabi_frequency: RabiFrequency = 0.89e6


class NoiseTable(Table):
    segments: Literal["correlated", "independent"] = "correlated"
    blackbody: Literal["paper", "physical"] = "paper"


class DetectorTable(Table):
    efficiency: Fraction = 0.8
    gain: Annotated[float | Literal["auto"], In("V/A", above=0, words=("auto",))] = "auto"
    noise: Annotated[float, In("A^2/Hz", least=0, most=1)] = 0.0


class Physics(Table):
    cell: CellTable = CellTable()
    lo: LoTable = LoTable()
    signal: SignalTable = SignalTable()
    probe: ProbeTable = ProbeTable()
    coupling: CouplingTable = CouplingTable()
    atoms: AtomsTable = AtomsTable()
    noise: NoiseTable = NoiseTable()
    detector: DetectorTable = DetectorTable()
    reflection: ReflectionTable = ReflectionTable()
    room: RoomTable = RoomTable()
    glass: GlassTable = GlassTable()

    @model_validator(mode="before")
    @classmethod
    def _look_up_new_states(cls, tables: Any) -> Any:
        """Fills in the ladder. An LO that stood on the old transition moves to the new one."""
        atoms, lo = (tables.get("atoms"), tables.get("lo", {})) if isinstance(tables, dict) else (None, None)
        if not (isinstance(atoms, dict) and isinstance(lo, dict)):
            return tables
        default = AtomsTable().ladder.model_dump(mode="json")
        states, old = atoms.get("states", PAPER_STATES), atoms.get("ladder", default)
        if not isinstance(states, str) or not isinstance(old, dict) or states == old.get("states"):
            return tables
        try:
            ladder = LadderTable.of(states, Atoms() if states == PAPER_STATES else look_up(states))
        except InputError as error:
            raise ValueError(f"atoms.states: {error}") from error
        if lo.get("frequency") in (None, old.get("rf_frequency")):
            lo = lo | {"frequency": format_measure(ladder.rf_frequency, "Hz")}
        return tables | {"atoms": atoms | {"ladder": ladder.model_dump(mode="json")}, "lo": lo}

    def receiver(self) -> Receiver:
        cell, wavelength = self.cell, SPEED_OF_LIGHT / self.lo.frequency
        gap = auto_gap(wavelength, cell.length, cell.segments)
        derived: dict[str, Any] = {"gap": gap if cell.gap == "auto" else cell.gap}
        if cell.density == "auto":
            derived["density"] = vapor_density(self.atoms.species, cell.temperature)
        atoms = self._atoms()
        probe = self.probe.beam(atoms.cycling_dipole if atoms.model == "paper" else atoms.probe_dipole)
        return Receiver(
            cell=Cell(**cell.model_dump() | derived),
            atoms=atoms,
            probe=replace(probe, intensity_noise=self.probe.intensity_noise),
            coupling=self.coupling.beam(atoms.coupling_dipole),
            lo=self.lo.horn(),
            signal=self.signal.horn(),
            frequency=self.lo.frequency,
            rf_detuning=math.tau * self.lo.detuning,
            beat_frequency=self.signal.beat_frequency,
            efficiency=self.detector.efficiency,
            correlated_noise=self.noise.segments == "correlated",
            branches=tuple(path.branch() for path in (*self.lo.horns, self.reflection) if path.amplitude),
            polarised_in_plane=self.lo.polarisation == "in-plane",
            detector_noise=self.detector.noise,
            physical_blackbody=self.noise.blackbody == "physical",
        )

    def _atoms(self) -> Atoms:
        table, atoms = self.atoms, self.atoms.atoms()
        if self.coupling.diameter and table.ladder.coupling_dipole is None and not table.has_paper_states:
            atoms = replace(atoms, coupling_dipole=look_up(table.states).coupling_dipole)
        if table.transit != "auto":
            return atoms
        diameters = [beam.diameter for beam in (self.probe, self.coupling) if beam.diameter]
        if not diameters:
            raise InputError(
                'atoms.transit: "auto" needs probe.diameter or coupling.diameter. Give one, or the rate.'
            )
        return replace(atoms, transit=transit_rate(min(diameters), self.cell.temperature, atoms.mass))
