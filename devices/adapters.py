"""Gives a user's own ophyd device the protocol of its role. Only this module probes a device."""

import contextlib
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ophyd.status import Status

from labctl.analysis.errors import InputError
from labctl.devices import protocols
from labctl.devices.interlock import Interlock
from labctl.devices.proxy import Proxy
from labctl.devices.roles import ROLES
from labctl.devices.roles.digitizer import Digitizer
from labctl.devices.roles.instrument import Instrument
from labctl.devices.roles.laser import Laser
from labctl.devices.roles.rail import Rail
from labctl.devices.roles.shutter import Shutter
from labctl.devices.roles.synthesizer import Synthesizer
from labctl.devices.roles.travel import Travel

DETECTOR_FIELDS = ("amplitude", "sigma", "snr", "dc", "dc_sigma", "frequency", "clipped", "time", "averages")


@dataclass(frozen=True)
class Binding:
    """What a bench lays down for the device in one role."""

    role: str
    interlock: Interlock
    limits: Mapping[str, Any]  # the keys of `[instruments.ROLE]` that the user wrote
    level: float = -math.inf  # of a generator, dBm

    def travel(self) -> Travel:
        limits = (self.limits.get("min_angle", -math.inf), self.limits.get("max_angle", math.inf))
        return Travel(self.role, limits, self.limits.get("keep_out", ()))


def adapt(device: Any, binding: Binding, cleanup: contextlib.ExitStack) -> Any:
    """The device as its role needs it. `cleanup` gives one of our own classes back as it was."""
    if type(device) in _ADAPTERS.values():  # taken from another bench
        device = device.__wrapped__
    if not isinstance(device, ROLES[binding.role]):
        adapter = _ADAPTERS[ROLES[binding.role]](device, binding)
        adapter.is_complete = True
        return adapter
    changes: dict[str, Any] = {"_bench_interlock": binding.interlock}
    if isinstance(device, Rail):
        travel = binding.travel()
        changes["limits"] = (max(device.limits[0], travel.limits[0]), min(device.limits[1], travel.limits[1]))
        changes["keep_out"] = (*device.keep_out, *travel.keep_out)
    for key in binding.limits.keys() & {"max_power", "max_current"}:
        changes[key] = min(getattr(device, key), binding.limits[key])
    for key, value in changes.items():
        cleanup.callback(setattr, device, key, getattr(device, key))
        setattr(device, key, value)
    return device


def main_field(device: protocols.Readable) -> str:
    """The key of a device's reading that matters most."""
    return str(next(iter(getattr(device, "hints", {}).get("fields", [])), device.name))


def detector_fields(detector: protocols.Detector) -> dict[str, str]:
    """Which key of a reading holds what, since other people's devices have their own names."""
    signals = {name: getattr(detector, name, None) for name in DETECTOR_FIELDS}
    named = {name: signal.name for name, signal in signals.items() if signal and hasattr(signal, "name")}
    return {"amplitude": main_field(detector)} | named


class ForeignSetting(Proxy):
    """A user's signal, checked before each write. A change of more than `resolution` counts as a write."""

    def __init__(
        self,
        signal: Any,
        interlock: Interlock,
        resolution: float = 0.0,
        check: Callable[[Any], None] = lambda value: None,
    ) -> None:
        super().__init__(signal)
        self._interlock, self._resolution, self._check = interlock, resolution, check
        self._written: Any = None
        self._read_back: Any = None
        with contextlib.suppress(Exception):  # it need not be connected yet
            self._read_back = signal.get()

    @property
    def last_written(self) -> Any:
        now = self.get()
        if self._read_back is None:
            self._read_back = now
        numeric = isinstance(now, numbers.Real) and isinstance(self._read_back, numbers.Real)
        same = abs(float(now) - self._read_back) <= self._resolution if numeric else now == self._read_back
        return self._written if same else now

    def get(self, **options: Any) -> Any:
        return self.__wrapped__.get(**options)

    def check_value(self, value: Any) -> None:
        self._interlock.check_open()
        self._check(value)
        getattr(self.__wrapped__, "check_value", lambda value: None)(value)

    def put(self, value: Any, **options: Any) -> None:
        self.check_value(value)
        self.__wrapped__.put(value, **options)
        self._note(value)

    def set(self, value: Any, **options: Any) -> Status:
        self.check_value(value)
        status, noted = self.__wrapped__.set(value, **options), Status()

        def note(_: object) -> None:
            try:
                if not status.success:
                    raise status.exception()
                self._note(value)
            except Exception as error:
                noted.set_exception(RuntimeError(error) if isinstance(error, TimeoutError) else error)
            else:
                noted.set_finished()

        status.add_callback(note)
        return noted

    def adopt(self) -> bool:
        self._note(self.get())
        return False  # `last_written` has followed it already

    def expect(self) -> None:
        """Do nothing: `last_written` shows any change."""

    def _note(self, value: Any) -> None:
        self._written, self._read_back = value, self.get()


class ForeignSwitch(ForeignSetting):
    _pending: Status | None = None

    @property
    def may_be_on(self) -> bool:
        try:
            return bool(self.last_written or (self._pending and not self._pending.done))
        except Exception:
            return bool(self._written)

    def check_value(self, value: Any) -> None:
        if value:
            self._interlock.check_may_drive()
        super().check_value(value)

    def set(self, value: Any, **options: Any) -> Status:
        self._pending = super().set(value, **options)
        return self._pending

    def switch_off(self) -> None:
        if self._pending:  # ophyd's `set` writes from a thread, which could come second
            with contextlib.suppress(Exception):
                self._pending.wait(1.0)
        self.__wrapped__.put(False)
        self._written = self._read_back = False


class Foreign(Proxy):
    """The adapter of a laser, which clean-up never touches, and the base of the others."""

    by_hand = Instrument.by_hand
    needs: tuple[str, ...] = ("read", "describe")
    is_complete = False

    def __init__(self, device: Any, binding: Binding) -> None:
        if missing := [name for name in ("name", *self.needs) if not hasattr(device, name)]:
            raise InputError(
                f"devices: the {type(device).__name__} given as {binding.role} has no {', '.join(missing)}. "
                "See docs/new-driver.md for what each role needs."
            )
        super().__init__(device)
        self._binding = binding
        self.own_identity: protocols.Signal | None = _signal(device, "identity")
        reports = hasattr(device, "recover") and _signal(device, "fault") is not None
        self.own_health: protocols.Monitored | None = _ForeignHealth(device) if reports else None

    def __setattr__(self, name: str, value: Any) -> None:
        if self.is_complete and name not in vars(self):
            setattr(self.__wrapped__, name, value)
        else:
            vars(self)[name] = value

    def make_safe(self) -> None:
        """Most roles have no clean-up."""


class _ForeignHealth:
    def __init__(self, device: Any) -> None:
        self.fault, self.recover = device.fault, device.recover
        self.problems = getattr(device, "problems", list)
        self.incidents: list[str] = getattr(device, "incidents", [])


class ForeignShutter(Foreign):
    by_hand = Shutter.by_hand
    needs: tuple[str, ...] = (*Foreign.needs, "output")

    def __init__(self, device: Any, binding: Binding) -> None:
        super().__init__(device, binding)
        self.output = ForeignSwitch(device.output, binding.interlock, check=self._check_output)

    def make_safe(self) -> None:
        self.output.switch_off()

    def _check_output(self, on: bool) -> None:
        """A shutter may always open."""


class ForeignGenerator(ForeignShutter):
    by_hand = Synthesizer.by_hand
    needs = (*ForeignShutter.needs, "frequency", "power")

    def __init__(self, device: Any, binding: Binding) -> None:
        super().__init__(device, binding)
        self.frequency = ForeignSetting(device.frequency, binding.interlock, 1.0)
        self.power = ForeignSetting(device.power, binding.interlock, 0.05, self._check_power)
        self.power_range = getattr(device, "power_range", (-math.inf, math.inf))
        self._limit: float = binding.limits.get("max_power", math.inf)
        # One that states no limit of its own is never tried above the bench file's level.
        self.max_power = min(_number(device, "max_power", binding.level), self._limit)

    def _check_power(self, level: float) -> None:
        if level > self._limit:
            role = self._binding.role
            raise InputError(
                f"{role}.power: {level:g} dBm is above instruments.{role}.max_power, {self._limit:g} dBm. "
                "Lower the level, or raise the limit if that is safe."
            )

    def _check_output(self, on: bool) -> None:
        if on and self._limit < math.inf:
            self._check_power(self.power.get() - 0.05)


class ForeignRail(Foreign):
    by_hand = Rail.by_hand
    needs = (*Foreign.needs, "set")

    def __init__(self, device: Any, binding: Binding) -> None:
        super().__init__(device, binding)
        self._travel = binding.travel()
        low, high = getattr(device, "limits", (0, 0))
        low, high = (low, high) if low < high else (-math.inf, math.inf)  # ophyd's way to say "none"
        self.limits = (max(low, self._travel.limits[0]), min(high, self._travel.limits[1]))
        self.approach = _number(device, "approach", 0.0)
        self._check_own = getattr(device, "check_value", lambda angle: None)
        self._stop = getattr(device, "stop", lambda success: None)
        # A plan can also move an ophyd motor by writing to these.
        signals = (_signal(device, name) for name in ("setpoint", "user_setpoint"))
        self.setpoints = [ForeignSetting(s, binding.interlock, check=self._check_move) for s in signals if s]

    def check_value(self, angle: float) -> None:
        self._travel.check_angle(angle)
        self._check_own(angle)

    def check_path(self, start: float, angles: Iterable[float]) -> None:
        self._travel.check_path(start, angles)

    def set(self, angle: float, *more: Any, **options: Any) -> Status:
        self._check_move(angle)
        return self.__wrapped__.set(angle, *more, **options)

    def move(self, position: float, *more: Any, **options: Any) -> Status:
        self._check_move(position)
        return self.__wrapped__.move(position, *more, **options)

    def stop(self, *, success: bool = False) -> Any:
        with self._binding.interlock.stopping_rail():
            return self._stop(success=success) if self._binding.interlock.is_usable else None

    def make_safe(self) -> None:
        self._stop(success=True)

    def _check_move(self, angle: float) -> None:
        self._binding.interlock.check_may_drive()
        self.check_value(angle)
        if self._travel.keep_out:
            position = self.read()[main_field(self)]["value"]
            self.check_path(math.nan if position is None else position, [angle])


class ForeignDetector(Foreign):
    def __init__(self, device: Any, binding: Binding) -> None:
        super().__init__(device, binding)
        self._trigger = getattr(device, "trigger", _finished)
        self.reads_dc = hasattr(device, "dc") and bool(getattr(device, "reads_dc", True))
        self.own_averaging: protocols.Averaging | None = None
        if _signal(device, "window") and _signal(device, "averages"):
            self.own_averaging = _ForeignAveraging(device, binding.interlock)

    def trigger(self) -> Status:
        self._binding.interlock.check_open()
        return self._trigger()


class _ForeignAveraging:
    def __init__(self, device: Any, interlock: Interlock) -> None:
        self.window: protocols.Setting = ForeignSetting(device.window, interlock)
        self.averages: protocols.Setting = ForeignSetting(device.averages, interlock)


def _signal(device: Any, name: str) -> Any:
    signal = getattr(device, name, None)
    return signal if hasattr(signal, "get") and hasattr(signal, "name") else None


def _number(device: Any, name: str, default: float) -> float:
    value = getattr(device, name, None)
    return float(value) if isinstance(value, numbers.Real) else default


def _finished() -> Status:
    status = Status()
    status.set_finished()
    return status


_ADAPTERS: dict[type[Instrument], type[Foreign]] = {
    Synthesizer: ForeignGenerator,
    Rail: ForeignRail,
    Laser: Foreign,
    Shutter: ForeignShutter,
    Digitizer: ForeignDetector,
}
