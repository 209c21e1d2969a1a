"""The role of a shutter in the coupling beam, which is open only while a plan measures."""

from ophyd import Component

from labctl.devices.roles.instrument import Instrument
from labctl.devices.roles.signals import Switch


class Shutter(Instrument):
    """A driver gives `_read_output` and `_write_output`. True lets the light pass."""

    output = Component(Switch, kind="hinted")

    by_hand = "Block the beam by hand"

    def stage(self) -> list[object]:
        self.output.setpoint = None
        return list(super().stage())

    def _read_fault(self) -> str:
        return str(self.output.mismatch())

    def _make_safe(self) -> None:
        self.output.apply(False)
