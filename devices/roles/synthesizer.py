"""The base class of the RF generators for the LO and the signal, with level limits and read-back."""

import math
from typing import Any

from ophyd import Component

from labctl.analysis.errors import InputError, InstrumentError
from labctl.devices.roles.instrument import Instrument
from labctl.devices.roles.signals import Reading, Setting, Switch


class Synthesizer(Instrument):
    """An RF signal generator. Each setting is checked against its limits, written and read back.

    A driver implements `_read_<name>` and `_write_<name>` for `frequency`, `power` and `output`, and
    `_read_reference`.

    Parameters
    ----------
    address : str
        A VISA resource name or a serial port.
    max_power : float
        The highest level that may be set or switched on, in dBm.
    **kwargs
        The keywords of `Instrument`.

    Attributes
    ----------
    frequency : Signal
        Carrier frequency, in Hz.
    power : Signal
        Output level, in dBm.
    output : Signal
        Whether RF is on.
    reference : Signal
        The 10 MHz reference in use: "internal" or "external". Read-only.

    Examples
    --------
    >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
    ...     bench.signal.power.put(-20)
    ...     bench.signal.power.get()
    -20.0
    """

    frequency = Component(Setting, units="Hz", resolution=0.1, precision=2, kind="hinted")
    power = Component(Setting, units="dBm", resolution=0.02, precision=2, kind="hinted")
    output = Component(Switch, kind="normal")
    reference = Component(Reading, value="", kind="config")

    by_hand = "Switch its output off by hand"
    frequency_range = (0.0, math.inf)  # `_learn` narrows both
    power_range = (-math.inf, math.inf)

    def __init__(self, address: str, *, max_power: float = 10.0, **kwargs: Any) -> None:
        super().__init__(address, **kwargs)
        self.max_power = max_power

    def stage(self) -> list[object]:
        self.attempt(self._prepare)
        # What was set before the run may have been changed by hand since, which is no fault.
        self.frequency.setpoint = self.power.setpoint = self.output.setpoint = None
        return list(super().stage())

    def _check_frequency(self, value: float) -> None:
        self._check_range("frequency", value, "Hz")

    def _check_power(self, value: float) -> None:
        if value > self.max_power:
            raise InputError(
                f"{self.name}.power: {value:g} dBm is above {self.key('max_power')}, {self.max_power:g} dBm. "
                "Lower the level, or raise the limit if that is safe."
            )
        self._check_range("power", value, "dBm")

    def _check_output(self, on: bool) -> None:
        if on and (level := self.power.get()) > self.max_power + self.power.resolution:
            raise InstrumentError(
                f"{self.name}: the level is {level:g} dBm, above {self.key('max_power')}, so RF stays off. "
                "Set a lower level first."
            )

    def _check_range(self, setting: str, value: float, units: str) -> None:
        self.connect()
        low, high = getattr(self, f"{setting}_range")
        if not low <= value <= high:
            raise InputError(
                f"{self.name}.{setting}: {value:.12g} {units} is outside what the generator gives. "
                f"Choose from {low:.12g} to {high:.12g} {units}."
            )

    def _read_fault(self) -> str:
        return str(
            self.output.mismatch() or self.frequency.mismatch() or self.power.mismatch() or self._health()
        )

    def _changed(self, on: bool, hertz: float, dbm: float) -> str:
        """For a `_read_fault` that asks for everything in one message. Only what differs is asked again."""
        for setting, value in ((self.output, on), (self.frequency, hertz), (self.power, dbm)):
            differs = setting.setpoint is not None and abs(value - setting.setpoint) > setting.resolution
            if differs and (mismatch := setting.mismatch()):
                return str(mismatch)
        return ""

    def _make_safe(self) -> None:
        self.output.apply(False)

    def _prepare(self) -> None:
        """Select a plain carrier: no sweep, no modulation."""

    def _health(self) -> str:
        """An unlocked loop, an unlevelled output or an entry in the error queue; else empty."""
        return ""

    def _read_reference(self) -> str:
        """The 10 MHz in use: "internal" or "external"."""
        raise NotImplementedError
