"""The tables for what disturbs the fields at random or beyond the theory: the room and the cell's glass."""

import re
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from labctl.benchfile.key_types import In, Table

_MOST_WANDER = 0.3


def _none(given: object) -> object:
    """TOML has no null, and an override must be able to take a value back."""
    return None if isinstance(given, str) and given.strip().lower() == "none" else given


def _wander(given: object) -> object:
    if _none(given) is None:
        return None
    percent = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*", given) if isinstance(given, str) else None
    share = float(percent[1]) / 100 if percent else given
    if not (isinstance(share, int | float) and 0 <= share <= _MOST_WANDER):
        raise ValueError(
            f'{given!r} is not a share from 0 to {_MOST_WANDER:.0%}. Write "3 %", 0.03 or "none".'
        )
    return share


OR_NONE = BeforeValidator(_none)


class RoomTable(Table):
    """None means not stated."""

    stray_paths: Annotated[Annotated[float, In("dB", least=-150, most=0)] | None, OR_NONE] = None
    paths: Annotated[int, Field(ge=1, le=1000)] = 12
    gain_wander: Annotated[float | None, BeforeValidator(_wander)] = None
    angle_jitter: Annotated[Annotated[float, In("deg", least=0, most=10)] | None, OR_NONE] = None


class GlassTable(Table):
    diameter: Annotated[Annotated[float, In("m", least=1e-5, most=1)] | None, OR_NONE] = None
    wall: Annotated[Annotated[float, In("m", least=1e-6, most=1)] | None, OR_NONE] = None

    @model_validator(mode="after")
    def _is_a_tube(self) -> Self:
        if (self.diameter is None) != (self.wall is None):
            raise ValueError('a tube needs glass.diameter and glass.wall. Give both, or set both to "none".')
        if self.diameter and self.wall and 2 * self.wall >= self.diameter:
            raise ValueError(
                f"a wall of {self.wall:g} m fills a tube of {self.diameter:g} m. "
                "Give the outer diameter, and the thickness of one wall."
            )
        return self
