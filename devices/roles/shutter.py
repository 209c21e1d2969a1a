"""The base class of a shutter in the coupling beam, which is open only while a plan measures."""

from ophyd import Component

from labctl.devices.roles.instrument import Instrument
from labctl.devices.roles.signals import Switch


class Shutter(Instrument):
    """A beam shutter. A driver implements `_read_output` and `_write_output`.

    The parameters are those of `Instrument`.

    Attributes
    ----------
    output : Signal
        True when the shutter is open.

    Examples
    --------
    >>> overrides = {"instruments.shutter.driver": "thorlabs-sc10"}
    >>> with labctl.open_bench("paper", overrides, sim=True) as bench:
    ...     bench.shutter.output.put(True)
    ...     bench.shutter.output.get()
    True
    """

    output = Component(Switch, kind="hinted")

    by_hand = "Block the beam by hand"

    def stage(self) -> list[object]:
        self.output.setpoint = None
        return list(super().stage())

    def _read_fault(self) -> str:
        return str(self.output.mismatch())

    def _make_safe(self) -> None:
        self.output.apply(False)
