"""What each role must offer to the plans, and the abilities that a device may have besides.

Our drivers have the roles' protocols through their base classes, and other devices through `adapters`.
`abilities` tells which optional protocol a device has.
"""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Protocol

from ophyd.status import Status

if TYPE_CHECKING:
    from labctl.devices.roles.instrument import Problem
    from labctl.devices.roles.scope import Waveform
    from labctl.devices.roles.stage_state import Fix


class Readable(Protocol):
    @property
    def name(self) -> str: ...

    def read(self) -> Any: ...

    def describe(self) -> Any: ...


class Signal(Readable, Protocol):
    def get(self) -> Any: ...


class Setting(Signal, Protocol):
    """A signal that plans write. `check_value` raises `InputError` for a value past a limit."""

    @property
    def last_written(self) -> Any:
        """Without asking an instrument. None if it is not known."""

    def adopt(self) -> bool:
        """Take the instrument's present value for the one that was last written. Tells if they differed."""

    def expect(self) -> None:
        """Have the health check compare with `last_written` again, which staging a device ends."""

    def check_value(self, value: Any) -> None: ...

    def set(self, value: Any) -> Status: ...

    def put(self, value: Any) -> None: ...


class Switch(Setting, Protocol):
    @property
    def may_be_on(self) -> bool:
        """It was switched on through the bench, and is not known to be off again."""


class Device(Readable, Protocol):
    @property
    def by_hand(self) -> str:
        """What a person must do where `make_safe` fails."""

    def make_safe(self) -> None:
        """Do the role's clean-up, and nothing else: RF off, a rail stopped, a shutter closed."""


class Generator(Device, Protocol):
    """The roles `lo` and `signal`."""

    frequency: Setting  # Hz
    power: Setting  # dBm
    output: Switch
    power_range: tuple[float, float]  # what it can give
    max_power: float  # the highest level that a tune-up may try


class Positioner(Device, Protocol):
    """The roles `rail` and `signal_rail`, in degrees of the horn."""

    limits: tuple[float, float]
    approach: float  # the run-up that takes the backlash out

    def set(self, angle: float) -> Status: ...

    def check_value(self, angle: float) -> None: ...

    def check_path(self, start: float, angles: Iterable[float]) -> None: ...


class Detector(Device, Protocol):
    """The role `digitizer`. A trigger measures the beat's amplitude."""

    def trigger(self) -> Status: ...


class LightSource(Device, Protocol):
    """The roles `probe` and `coupling`. Clean-up leaves them on."""


class BeamShutter(Device, Protocol):
    """The role `shutter`."""

    output: Switch


class Monitored(Protocol):
    """A device that reports its own health."""

    fault: Signal  # why a reading would be wrong now; empty if there is no reason
    incidents: list[str]  # what went wrong and was put right, until a plan records it

    def problems(self) -> "list[Problem]": ...

    def recover(self) -> Status: ...


class FlyingPositioner(Positioner, Protocol):
    """A rail that tells where it is while it moves."""

    speed: Setting  # deg/s
    settle: Setting  # s
    gear_ratio: float
    acceleration: float  # of the stage, deg/s^2
    step: float  # of the stage, deg

    def depart(self, angle: float, speed: float) -> Status: ...

    def arrive(self, *, settle: bool = False) -> Status: ...

    def fix(self) -> "Fix": ...

    def stop(self, *, success: bool = False) -> None: ...

    def submit(self, job: Callable[[], object]) -> Status: ...

    def sleep(self, seconds: float = 0.0) -> None: ...


class Averaging(Protocol):
    """A digitizer that tells how much light lies behind a point."""

    window: Setting  # s
    averages: Setting


class BeatFinder(Protocol):
    """A digitizer that demodulates, and can look for the beat's frequency."""

    beat_found: Signal
    watch: Callable[[], bool] | None  # called during a long point; True ends the point

    def check_beat(self, frequency: float) -> None: ...

    def find_beat(self, nominal: float) -> Status: ...


class WaveformSource(Readable, Protocol):
    """A digitizer that keeps the waveforms of its last trigger."""

    waveforms: "list[Waveform]"
    amplitude: Any


class ScannableLaser(Protocol):
    """A laser whose piezo can be moved, and put back with its lock."""

    piezo: Setting  # V

    def detune(self, volts: float) -> Status: ...

    def end_scan(self) -> Status: ...

    def recover(self) -> Status: ...
