"""The base class of bench-file tables, which rejects unknown keys, and the type of values with units."""

import functools
import math
import tomllib
import typing
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, GetCoreSchemaHandler, model_validator
from pydantic_core import CoreSchema, core_schema

from labctl.benchfile.units import format_measure, parse_measure


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _as_people_type(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {key: as_typed(value, _kinds(cls).get(key, ())) for key, value in given.items()}


def as_typed(given: object, kinds: tuple[object, ...]) -> object:
    """Takes a number or a switch out of its quotes, and one of the words in `kinds` in any letter case."""
    if not isinstance(given, str) or not kinds:
        return given
    if (text := given.strip().lower()) in kinds:
        return text
    try:
        [value] = tomllib.loads(f"value = {text[:100]}").values()
    except ValueError:
        return given
    return (
        value
        if len(text) <= 100 and (type(value) in kinds or (type(value) is int and float in kinds))
        else given
    )


@functools.cache
def _kinds(table: type[Table]) -> dict[str, tuple[object, ...]]:
    """The plain types and words that each key takes. Keys with a unit, and text, are left as they are."""

    def leaves(annotation: object) -> list[object]:
        return [leaf for inner in typing.get_args(annotation) for leaf in leaves(inner)] or [annotation]

    found = {name: [*leaves(field.annotation), *field.metadata] for name, field in table.model_fields.items()}
    return {
        name: tuple(leaf for leaf in kinds if isinstance(leaf, str) or leaf in (int, float, bool))
        for name, kinds in found.items()
        if not any(isinstance(leaf, In) or leaf is str for leaf in kinds)
    }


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
        if (word := text.lower()) in self.words:
            return math.inf if word == "inf" else word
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
