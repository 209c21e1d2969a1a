"""The `[instruments.ROLE]` tables. Every key but `driver` goes to the driver under the same name."""

from importlib.metadata import entry_points
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from labctl.benchfile.key_types import Angle, Duration, In, Level, Table

Channel = Annotated[int, Field(ge=1, le=99)]
Arc = Annotated[tuple[Angle, Angle], Field(strict=False)]


class InstrumentTable(Table):
    driver: str
    address: str = ""
    timeout: Annotated[float, In("s", above=0, most=600)] = 3.0
    baud: Annotated[int, Field(ge=50, le=10_000_000)] | None = None
    channel: Channel = 1
    options: dict[str, str | int | float | bool] = Field(default_factory=dict)

    @field_validator("driver")
    @classmethod
    def _in_any_letter_case(cls, given: str) -> str:
        """Our own drivers' names are in lower case. Those of other packages need not be."""
        if (name := given.strip()).islower():
            return name
        others = entry_points(group="labctl.drivers").names
        return (
            name
            if name in others
            else next((each for each in others if each.lower() == name.lower()), name.lower())
        )


class SynthesizerTable(InstrumentTable):
    driver: str = "keysight-mxg"
    max_power: Level = 10.0


class RailTable(InstrumentTable):
    driver: str = "zaber"
    min_angle: Angle = -90.0
    max_angle: Angle = 90.0
    keep_out: Annotated[tuple[Arc, ...], Field(strict=False)] = ()
    gear_ratio: float = 1.0
    zero_offset: Annotated[float, In("deg")] = 0.0
    speed: Annotated[float, In("deg/s", above=0)] = 10.0
    approach: Annotated[float, In("deg", least=0, most=45)] = 1.0
    settle: Duration = 0.2

    @model_validator(mode="after")
    def _travel_makes_sense(self) -> Self:
        if self.min_angle >= self.max_angle:
            raise ValueError("min_angle is not below max_angle. Swap them.")
        if self.gear_ratio == 0:
            raise ValueError("gear_ratio is 0. Give the degrees that the stage turns for one of the horn.")
        if any(low >= high for low, high in self.keep_out):
            raise ValueError('an arc of keep_out runs backwards. Write each as ["70 deg", "90 deg"].')
        return self


class LaserTable(InstrumentTable):
    driver: str = "toptica-dlcpro"
    max_current: Annotated[float, In("A", above=0)] | None = None
    needs_lock: bool = True


class DigitizerTable(InstrumentTable):
    driver: str = "keysight-infiniivision"
    window: Annotated[float, In("s", above=0, most=100)] = 1e-3
    averages: Annotated[int, Field(ge=1, le=10_000)] = 1
    beat_tolerance: Annotated[float, In("Hz", least=0)] = 20e3
    dc_block: bool = False


class Instruments(Table):
    lo: SynthesizerTable = SynthesizerTable()
    signal: SynthesizerTable = SynthesizerTable()
    rail: RailTable = RailTable()
    probe: LaserTable = LaserTable()
    coupling: LaserTable = LaserTable()
    digitizer: DigitizerTable = DigitizerTable()
    signal_rail: RailTable | None = None
    shutter: InstrumentTable | None = None

    def by_role(self) -> dict[str, InstrumentTable]:
        return {role: table for role, table in self if table is not None}
