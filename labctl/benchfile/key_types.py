"""The base class of bench-file tables, which rejects unknown keys, and the type of values with units."""

import math
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, GetCoreSchemaHandler
from pydantic_core import CoreSchema, core_schema

from labctl.benchfile.units import format_measure, parse_measure


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)


class In:
    """Marks a key that is text with a unit in the file, and a float in `unit` in the program.

    `words` may stand in place of a number and are kept as they are, except "inf", which becomes a float.
    """

    def __init__(
        self,
        unit: str,
        *,
        above: float = -math.inf,
        least: float = -math.inf,
        most: float = math.inf,
        words: tuple[str, ...] = (),
    ) -> None:
        self.unit, self.above, self.least, self.most, self.words = unit, above, least, most, words

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        writer = core_schema.plain_serializer_function_ser_schema(self._write, when_used="json")
        return core_schema.no_info_plain_validator_function(self._read, serialization=writer)

    def _read(self, given: object) -> float | str:
        text = str(given).strip()
        if text in self.words:
            return math.inf if text == "inf" else text
        value = parse_measure(text, self.unit, bare=self.unit == "deg")
        if value <= self.above:
            raise ValueError(f"{given!r} is too low. Give more than {self.above:g} {self.unit}.")
        if value < self.least:
            raise ValueError(f"{given!r} is too low. Give at least {self.least:g} {self.unit}.")
        if value > self.most:
            raise ValueError(f"{given!r} is too high. Give at most {self.most:g} {self.unit}.")
        return value

    def _write(self, value: float | str) -> str:
        return value if isinstance(value, str) else format_measure(value, self.unit)


Angle = Annotated[float, In("deg", least=-360, most=360)]
Duration = Annotated[float, In("s", least=0, most=3600)]
Level = Annotated[float, In("dBm", least=-150, most=40)]
Frequency = Annotated[float, In("Hz", least=1e6, most=1e14)]
Fraction = Annotated[float, Field(gt=0, le=1)]
Broadening = Annotated[float, In("Hz", least=0, most=1e10)]
LIST = Field(strict=False)  # TOML has lists where the tables keep tuples
