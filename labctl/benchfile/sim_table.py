"""The `[sim]` table: the simulated bench's flaws, faults and true values."""

from typing import Annotated, Any

from pydantic import ConfigDict, Field

from labctl.benchfile.key_types import Angle, In, Table


class FlawsTable(Table):
    """Zero switches a flaw off. docs/bench-file.md says what each one does."""

    power_drift: Annotated[float, In("1/s")] = 0.0
    detuning_drift: Annotated[float, In("Hz/s")] = 0.0
    intensity_noise: Annotated[float, In("1/Hz", least=0)] = 0.0
    detector_noise: Annotated[float, In("A^2/Hz", least=0)] = 0.0
    backlash: Annotated[float, In("deg", least=0, most=45)] = 0.0
    zero_error: Angle = 0.0
    reference_offset: Annotated[float, Field(ge=-1e-3, le=1e-3)] = 0.0


class SimTable(Table):
    """The `[sim]` table. A physics table nested in it gives the true values that differ from the nominal."""

    model_config = ConfigDict(extra="allow")

    flaws: FlawsTable = FlawsTable()
    faults: Annotated[tuple[str, ...], Field(strict=False)] = ()
    room_seed: Annotated[int, Field(ge=0, lt=2**63)] | None = None
    speed: Annotated[float, Field(gt=0, le=1e6)] = 1.0

    def differences(self) -> dict[str, Any]:
        return dict(self.model_extra or {})
