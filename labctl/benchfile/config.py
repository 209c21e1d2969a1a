"""The validated model of a whole bench file, and the merging of its tables."""

from collections.abc import Mapping
from typing import Any, Self

import tomli_w
from pydantic import field_validator, model_validator

from labctl.benchfile.contradictions import contradictions
from labctl.benchfile.instruments import Instruments
from labctl.benchfile.physics import Physics
from labctl.benchfile.sim_table import SimTable

FORMAT = 1


class BenchConfig(Physics):
    """A validated bench file: the bench as the user describes it. Only the simulator may read `sim`."""

    format: int = FORMAT
    instruments: Instruments = Instruments()
    sim: SimTable = SimTable()

    @field_validator("format")
    @classmethod
    def _format_is_known(cls, version: int) -> int:
        if version != FORMAT:
            raise ValueError(f"this labctl reads format {FORMAT}, not {version}. Upgrade labctl.")
        return version

    @model_validator(mode="after")
    def _levels_are_within_limits(self) -> Self:
        for role in ("lo", "signal"):
            power, limit = getattr(self, role).power, getattr(self.instruments, role).max_power
            if power > limit:
                raise ValueError(
                    f"{role}.power: {power:g} dBm is above instruments.{role}.max_power, {limit:g} dBm. "
                    "Lower the level, or raise the limit if that is safe."
                )
        return self

    def truth(self) -> Physics:
        """The physics of the simulated bench."""
        differences = self.sim.differences()
        believed = self.model_dump(mode="json", exclude_none=True, include=set(Physics.model_fields))
        return Physics.model_validate(merge(believed, differences))

    def contradictions(self) -> list[str]:
        """A warning, with both numbers, for each pair of keys that cannot both be true."""
        return contradictions(self)

    def to_tables(self) -> dict[str, Any]:
        """Every key, with units, so that a change of a default cannot change a stored bench."""
        return self.model_dump(mode="json", exclude_none=True)

    def to_toml(self) -> str:
        return tomli_w.dumps(self.to_tables())


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        below = merged.get(key)
        merged[key] = merge(below, value) if isinstance(below, dict) and isinstance(value, dict) else value
    return merged


def changed(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: changed(before.get(key, {}), value) if isinstance(value, dict) else value
        for key, value in after.items()
        if value != before.get(key)
    }
