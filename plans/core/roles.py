"""A bench as plans see it."""

from dataclasses import dataclass, field
from typing import Any

from labctl.analysis.theory.receiver import Receiver
from labctl.devices.clock import Clock
from labctl.devices.roles import ROLES
from labctl.devices.roles.instrument import Instrument

ROLE_NAMES = tuple(ROLES)


@dataclass(kw_only=True, eq=False)
class Roles:
    """Any ophyd device can fill a role. docs/new-driver.md says what each one must have."""

    lo: Any
    signal: Any
    rail: Any
    digitizer: Any
    probe: Any = None
    coupling: Any = None
    signal_rail: Any = None
    shutter: Any = None
    receiver: Receiver  # what the user believes
    levels: dict[str, float]  # dBm, for "lo" and "signal"
    clock: Clock
    attachments: list[Any] = field(default_factory=list)  # more to read at every point
    unsafe: list[str] = field(default_factory=list)  # what the last plan could not make safe

    def devices(self) -> dict[str, Any]:
        return {role: device for role in ROLE_NAMES if (device := getattr(self, role)) is not None}

    def connect(self) -> None:
        """An instrument has no identity and no ranges before this."""
        for device in self.devices().values():
            if isinstance(device, Instrument):
                device.connect()

    def metadata(self) -> dict[str, Any]:
        """For a run's start document."""
        identities = {
            role: device.identity.get() if hasattr(device, "identity") else type(device).__name__
            for role, device in self.devices().items()
        }
        return {"instruments": identities}
