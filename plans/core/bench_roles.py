"""A bench as plans see it: a device in each role, and what the user believes about the physics."""

from dataclasses import dataclass, field

from labctl.analysis.start_record import StartRecord
from labctl.analysis.theory.receiver import Receiver
from labctl.devices import abilities
from labctl.devices.clock import Clock
from labctl.devices.interlock import Interlock
from labctl.devices.protocols import (
    BeamShutter,
    Detector,
    Device,
    Generator,
    LightSource,
    Monitored,
    Positioner,
    Readable,
    Setting,
    Switch,
)
from labctl.devices.roles import ROLES
from labctl.devices.roles.instrument import Instrument
from labctl.devices.roles.laser import Laser


@dataclass(kw_only=True, eq=False)
class Roles:
    lo: Generator
    signal: Generator
    rail: Positioner
    digitizer: Detector
    probe: LightSource | None = None
    coupling: LightSource | None = None
    signal_rail: Positioner | None = None
    shutter: BeamShutter | None = None
    receiver: Receiver
    levels: dict[str, float]  # dBm, for "lo" and "signal"
    clock: Clock
    interlock: Interlock
    attachments: list[Readable] = field(default_factory=list)  # more to read at every point

    @property
    def unsafe(self) -> list[str]:
        """What could not be made safe at the last try."""
        return list(self.interlock.unsafe.values())

    def devices(self) -> dict[str, Device]:
        return {role: device for role in ROLES if (device := vars(self)[role]) is not None}

    def generators(self) -> dict[str, Generator]:
        return {"lo": self.lo, "signal": self.signal}

    def lasers(self) -> dict[str, Laser]:
        """Those whose settings labctl can read."""
        return {role: device for role, device in self.devices().items() if isinstance(device, Laser)}

    def monitored(self) -> dict[str, Monitored]:
        """The devices that report their health."""
        found = {role: abilities.monitored(device) for role, device in self.devices().items()}
        return {role: health for role, health in found.items() if health}

    def switches(self) -> dict[str, Switch]:
        """The outputs, in the order in which they go on."""
        outputs = {"shutter": self.shutter.output} if self.shutter else {}
        return outputs | {role: generator.output for role, generator in self.generators().items()}

    def operating_point(self) -> dict[str, tuple[Setting, float]]:
        """The generators' settings, with the values that the bench file gives them."""
        frequency = self.receiver.frequency
        return {
            "lo.frequency": (self.lo.frequency, frequency),
            "signal.frequency": (self.signal.frequency, frequency + self.receiver.beat_frequency),
            "lo.power": (self.lo.power, self.levels["lo"]),
            "signal.power": (self.signal.power, self.levels["signal"]),
        }

    def connect(self) -> None:
        """An instrument has no identity and no ranges before this."""
        self.interlock.check_open()
        for device in self.devices().values():
            if isinstance(device, Instrument):
                device.connect()

    def make_safe(self) -> dict[str, str]:
        """Turn RF off, stop the rails and close the shutter. Returns what failed, by role."""
        return self.interlock.make_safe(self.devices())

    def record(self) -> StartRecord:
        """What a run's start document says about the bench."""
        return StartRecord(instruments={role: abilities.identity(d) for role, d in self.devices().items()})
