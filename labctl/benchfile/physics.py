"""The tables that describe the physics. The defaults are the paper's. Angles are in degrees, rates in Hz."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from labctl.analysis.theory.receiver import Atoms, Beam, Cell, Horn, Receiver
from labctl.benchfile.table import Angle, In, Level, Table

SPEED_OF_LIGHT = 299_792_458.0

Distance = Annotated[float, In("m", above=0, words=("inf",))]
ElectricField = Annotated[float, In("V/m", above=0)]
Detuning = Annotated[float, In("Hz")]
Rate = Annotated[float, In("Hz", above=0)]
Power = Annotated[float, In("W", above=0)]


class CellTable(Table):
    length: Annotated[float, In("m", above=0, most=10)] = 0.16
    segments: Annotated[int, Field(ge=1, le=10_000)] = 1
    gap: Annotated[float | Literal["auto"], In("m", least=0, most=10, words=("auto",))] = "auto"
    window_transmission: Annotated[float, Field(gt=0, le=1)] = 0.995
    temperature: Annotated[float, In("K", least=0, most=1000)] = 290.0
    density: Annotated[float, In("m^-3", above=0)] = 4.89e16


class HornTable(Table):
    """`field` is what reaches the cell while the generator is set to `power`."""

    field: ElectricField
    power: Level
    angle: Angle = 0.0
    distance: Distance = math.inf

    def horn(self) -> Horn:
        return Horn(self.field, math.radians(self.angle), self.distance)


class LoTable(HornTable):
    field: ElectricField = 34.6e-3
    power: Level = -17.0
    frequency: Annotated[float, In("Hz", least=1e6)] = 6.9458e9
    detuning: Detuning = 0.0


class SignalTable(HornTable):
    field: ElectricField = 154.9e-6
    power: Level = -20.0
    beat_frequency: Annotated[float, In("Hz", least=1)] = 100e3


class BeamTable(Table):
    power: Power
    rabi_frequency: Rate
    detuning: Detuning = 0.0

    def beam(self) -> Beam:
        return Beam(self.power, math.tau * self.rabi_frequency, math.tau * self.detuning)


class ProbeTable(BeamTable):
    power: Power = 120e-6
    rabi_frequency: Rate = 5.7e6


class CouplingTable(BeamTable):
    power: Power = 40e-3
    rabi_frequency: Rate = 0.89e6


class AtomsTable(Table):
    model: Literal["paper", "measured", "thermal"] = "paper"
    attenuation: Annotated[float, In("1/m", above=0)] | None = None
    slope: Annotated[float, In("s/m")] | None = None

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


class NoiseTable(Table):
    segments: Literal["correlated", "independent"] = "correlated"


class DetectorTable(Table):
    efficiency: Annotated[float, Field(gt=0, le=1)] = 0.8
    gain: Annotated[float | Literal["auto"], In("V/A", above=0, words=("auto",))] = "auto"


class Physics(Table):
    cell: CellTable = CellTable()
    lo: LoTable = LoTable()
    signal: SignalTable = SignalTable()
    probe: ProbeTable = ProbeTable()
    coupling: CouplingTable = CouplingTable()
    atoms: AtomsTable = AtomsTable()
    noise: NoiseTable = NoiseTable()
    detector: DetectorTable = DetectorTable()

    def receiver(self) -> Receiver:
        cell, wavelength = self.cell, SPEED_OF_LIGHT / self.lo.frequency
        gap = max(wavelength / 2 - cell.length / cell.segments, wavelength / 4)
        return Receiver(
            cell=Cell(**{**cell.model_dump(), "gap": gap if cell.gap == "auto" else cell.gap}),
            atoms=Atoms(**self.atoms.model_dump()),
            probe=self.probe.beam(),
            coupling=self.coupling.beam(),
            lo=self.lo.horn(),
            signal=self.signal.horn(),
            frequency=self.lo.frequency,
            rf_detuning=math.tau * self.lo.detuning,
            beat_frequency=self.signal.beat_frequency,
            efficiency=self.detector.efficiency,
            correlated_noise=self.noise.segments == "correlated",
        )
