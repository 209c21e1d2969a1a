"""ophyd signals with a fixed description, fresh timestamps, limits and read-back."""

import math
import threading
import time
from typing import Any

from ophyd import Signal
from ophyd.status import Status

from labctl.analysis.errors import InputError, InstrumentError

_DTYPES: dict[type, dict[str, str]] = {
    float: {"dtype": "number", "dtype_numpy": "<f8"},
    int: {"dtype": "integer", "dtype_numpy": "<i8"},
    bool: {"dtype": "boolean", "dtype_numpy": "|b1"},
    str: {"dtype": "string", "dtype_numpy": "<U256"},
}


class Value(Signal):
    """A value that is kept in memory. Its type is that of its first `value`."""

    def __init__(self, *, value: Any = 0.0, units: str = "", precision: int = 6, **kwargs: Any) -> None:
        super().__init__(value=value, **kwargs)
        self.units, self.type, self._precision = units, type(value), precision

    @property
    def last_written(self) -> Any:
        return self._readback

    def adopt(self) -> bool:
        return False

    def expect(self) -> None:
        """Do nothing: this value has no instrument to read back from."""

    def describe(self) -> dict[str, dict[str, Any]]:
        source = getattr(self.parent, "address", "") or "labctl"
        description: dict[str, Any] = {"source": f"{source} {self.name}", "shape": [], **_DTYPES[self.type]}
        if self.type is float:
            description |= {"units": self.units, "precision": self._precision}
        return {self.name: description}


class Reading(Value):
    """Asks the instrument each time, through the parent's `_read_<name>()`."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._announcing: dict[int, Any] = {}  # the value that subscribers are being told, by thread

    def get(self, **kwargs: Any) -> Any:
        thread = threading.get_ident()
        if thread in self._announcing:  # a Bluesky monitor reads the signal whenever it is told of a reading
            return self._announcing[thread]
        value = self.type(self.parent.attempt(getattr(self.parent, f"_read_{self.attr_name}")))
        self._announcing[thread] = value
        try:
            Signal.put(self, value, force=True, timestamp=time.time())
        finally:
            del self._announcing[thread]
        return value

    def put(self, value: Any, **kwargs: Any) -> None:
        raise InputError(f"{self.name} can only be read.")

    def set(self, value: Any, **kwargs: Any) -> Status:
        raise InputError(f"{self.name} can only be read.")


class Setting(Reading):
    """A writable signal: checked by the parent's `_check_<name>`, sent by `_write_<name>`, then read back."""

    last_written: Any = None

    def __init__(self, *, resolution: float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.resolution = resolution
        self.setpoint: Any = None  # what a run expects it to read

    def check_value(self, value: Any) -> None:
        try:
            fits = value in (0, 1) if self.type is bool else math.isfinite(value)
        except TypeError:
            fits = False
        if not fits:
            wanted = "True or False" if self.type is bool else f"a number in {self.units}"
            raise InputError(f"{self.name} cannot be {value!r}. Give {wanted}.")
        if check := getattr(self.parent, f"_check_{self.attr_name}", None):
            check(value)

    def put(self, value: Any, **kwargs: Any) -> None:
        self.set(value).wait()

    def set(self, value: Any, **kwargs: Any) -> Status:
        self.check_value(value)
        return self.parent.submit(lambda: self.apply(self.type(value)))

    def apply(self, value: Any) -> None:
        """Write and read back on the calling thread, without the check."""
        self.parent.attempt(lambda: getattr(self.parent, f"_write_{self.attr_name}")(value))
        self.setpoint = self.last_written = value
        if mismatch := self.mismatch():
            raise InstrumentError(f"{self.parent.name}: {mismatch}")

    def adopt(self) -> bool:
        """Accept the instrument's present value as the setpoint. Tells whether another was last written."""
        written = self.last_written
        self.setpoint = self.last_written = self.get()
        return written is not None and bool(abs(self.setpoint - written) > self.resolution)

    def expect(self) -> None:
        self.setpoint = self.last_written

    def mismatch(self) -> str:
        """How the instrument differs from what was last set; empty if it does not."""
        if self.setpoint is None:
            return ""
        actual = self.get()
        if abs(actual - self.setpoint) <= self.resolution:
            return ""
        return (
            f"{self.attr_name} reads {self._text(actual)} but was set to {self._text(self.setpoint)}. "
            "Check for a reset, a limit or an offset on the instrument, or another user."
        )

    def _text(self, value: Any) -> str:
        return ("on" if value else "off") if self.type is bool else f"{value:.12g} {self.units}"


class Switch(Setting):
    """The output of a generator or a shutter, which a stopped bench cannot switch on."""

    may_be_on = False

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(value=False, **kwargs)

    def set(self, value: Any, **kwargs: Any) -> Status:
        self.check_value(value)
        self.may_be_on |= bool(value)
        return self.parent.submit(lambda: self.apply(bool(value)))

    def apply(self, value: Any) -> None:
        if value:
            self.parent._bench_interlock.check_may_drive()
            self.may_be_on = True  # also if the reply is lost
        super().apply(value)
        self.may_be_on = bool(value)

    def adopt(self) -> bool:
        differed = super().adopt()
        self.may_be_on = self.setpoint
        return differed
