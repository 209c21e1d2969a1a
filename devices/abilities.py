"""Tells which optional protocol a device on a bench has. Each function gives that view of it, or None."""

from labctl.devices import protocols
from labctl.devices.adapters import Foreign, ForeignDetector, ForeignRail
from labctl.devices.roles.digitizer import Digitizer
from labctl.devices.roles.instrument import Instrument
from labctl.devices.roles.laser import Laser
from labctl.devices.roles.rail import Rail
from labctl.devices.roles.scope import Scope


def identity(device: protocols.Device) -> str:
    """Empty for an instrument that has not been connected."""
    if isinstance(device, Foreign):
        return str(device.own_identity.get() if device.own_identity else device.__class__.__name__)
    assert isinstance(device, Instrument)
    return str(device.identity.get())


def monitored(device: protocols.Device) -> protocols.Monitored | None:
    if isinstance(device, Foreign):
        return device.own_health
    return device if isinstance(device, Instrument) else None


def flying(rail: protocols.Positioner) -> protocols.FlyingPositioner | None:
    return rail if isinstance(rail, Rail) and rail.can_fly else None


def setpoints(device: protocols.Device) -> list[protocols.Setting]:
    """Signals that move a user's rail when they are written, each bound by the bench's limits."""
    return list(device.setpoints) if isinstance(device, ForeignRail) else []


def averaging(detector: protocols.Detector) -> protocols.Averaging | None:
    if isinstance(detector, ForeignDetector):
        return detector.own_averaging
    return detector if isinstance(detector, Digitizer) else None


def beat_finder(detector: protocols.Detector) -> protocols.BeatFinder | None:
    return detector if isinstance(detector, Digitizer) else None


def reads_in_flight(detector: protocols.Detector) -> bool:
    return not isinstance(detector, Digitizer) or detector.can_fly


def waveform_source(detector: protocols.Detector) -> protocols.WaveformSource | None:
    return detector if isinstance(detector, Scope) else None


def reads_dc(detector: protocols.Detector) -> bool:
    return isinstance(detector, Digitizer | ForeignDetector) and detector.reads_dc


def scannable(laser: protocols.LightSource | None) -> protocols.ScannableLaser | None:
    return laser if isinstance(laser, Laser) and laser.scannable else None
