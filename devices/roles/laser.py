"""The base class of the probe and coupling lasers. It never switches a laser on or unlocks it unasked."""

import math
from typing import Any

from ophyd import Component
from ophyd.status import Status

from labctl.analysis.errors import InputError, InstrumentError
from labctl.devices.roles.instrument import Instrument, Problem
from labctl.devices.roles.signals import Reading, Setting

RELOCK_SECONDS = 120.0
LAST_RELOCK_SECONDS = 10.0  # in the clean-up, where someone waits after Ctrl-C
PIEZO_SETTLE_SECONDS = 0.02


class Laser(Instrument):
    """A laser controller: emission, frequency lock, diode current and piezo voltage.

    A driver implements `_read_<name>` for each signal, and `_write_<name>` for each setting.

    Parameters
    ----------
    address : str
        A VISA resource name or a serial port.
    max_current : float, optional
        Highest diode current, in A. The controller's own limit also applies.
    needs_lock : bool
        Whether an open lock is a fault. Give False for a laser that is locked by other electronics.
    **kwargs
        The keywords of `Instrument`.

    Attributes
    ----------
    emission, locked : Signal
        Whether the laser emits, and whether it is locked. Read-only.
    current : Signal
        Diode current, in A.
    piezo : Signal
        Piezo voltage, in V.
    enabled, lock_enabled : Signal
        Switch the diode current, and the lock.

    Examples
    --------
    >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
    ...     bench.probe.emission.get(), bench.probe.locked.get()
    (True, True)
    """

    emission = Component(Reading, value=False, kind="normal")
    locked = Component(Reading, value=False, kind="normal")
    current = Component(Setting, units="A", resolution=1e-5, kind="hinted")
    piezo = Component(Setting, units="V", resolution=1e-3, precision=4, kind="hinted")
    enabled = Component(Setting, value=False, kind="omitted")
    lock_enabled = Component(Setting, value=False, kind="omitted")

    by_hand = "Check its piezo and its lock by hand"
    current_limit = math.inf  # the controller's own; `_learn` narrows both
    piezo_range = (-math.inf, math.inf)

    def __init__(
        self, address: str, *, max_current: float | None = None, needs_lock: bool = True, **kwargs: Any
    ) -> None:
        super().__init__(address, **kwargs)
        self.max_current = math.inf if max_current is None else max_current
        self.needs_lock = needs_lock
        self._before_scan: tuple[float, bool] | None = None  # the piezo's volts, and whether it was locked
        self._scan_offset: float | None = None  # outlives a pause
        self.__owes_lock = False  # a scan has opened the lock, and it has not been seen locked since

    @property
    def scannable(self) -> bool:
        """Whether the driver can set the piezo, as `detune` needs."""
        return any("_write_piezo" in vars(base) for base in type(self).__mro__)

    def detune(self, volts: float) -> Status:
        """Open the lock and offset the piezo. `end_scan` undoes both.

        Parameters
        ----------
        volts : float
            Offset from the piezo's voltage before the scan, in V.

        Returns
        -------
        Status
            Done when the piezo has settled.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.coupling.detune(0.01).wait()
        ...     print(bench.coupling.locked.get())
        ...     bench.coupling.end_scan().wait()
        False
        """

        def job() -> None:
            self._bench_interlock.check_may_drive()
            if self._before_scan is None and self.needs_lock:
                self._wait_for_recovery()  # after a pause, the lock has only just been closed
                if fault := self.fault.get():
                    raise InstrumentError(f"{self.name}: {fault}")
            start, locked = self._before_scan or (self.piezo.get(), self.locked.get())
            self.piezo.check_value(start + volts)
            if self._before_scan is None:
                if locked:
                    self.attempt(self._before_unlocking)
                self._before_scan = (start, locked)  # first, so that a failure halfway is undone too
                if locked:
                    self.__owes_lock = True
                    self.lock_enabled.apply(False)
            self.piezo.apply(start + volts)
            self.sleep(PIEZO_SETTLE_SECONDS)

        self._scan_offset = volts
        return self.submit(job)

    def end_scan(self) -> Status:
        """Restore the piezo voltage and the lock to their state before `detune`.

        Returns
        -------
        Status
            Done when both are set. `recover` waits until the laser has locked again.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.coupling.detune(0.01).wait()
        ...     bench.coupling.end_scan().wait()
        ...     bench.coupling.recover().wait()
        ...     bench.coupling.locked.get()
        True
        """
        self._scan_offset = None
        return self.submit(self._restore)

    def unstage(self) -> list[object]:
        self._scan_offset = None
        return list(super().unstage())

    def resume(self) -> None:
        """Return to the scan's piezo offset. The RunEngine calls this after a pause, which relocks."""
        if (
            self._scan_offset is not None
            and self._bench_interlock.is_usable
            and not self._bench_interlock.stop_reason
        ):
            self.detune(self._scan_offset).wait()

    def _make_safe(self) -> None:
        self._restore()
        if self.__owes_lock and self.lock_enabled.last_written:
            locked = self.wait_until(self.locked.get, within=LAST_RELOCK_SECONDS, every=0.5)
            self.__owes_lock = False
            if not locked:
                raise InstrumentError(
                    f"{self.name}: has not locked again after its scan. Its piezo is back where it was."
                )

    def _restore(self) -> None:
        if self._before_scan is None:
            return
        volts, locked = self._before_scan
        try:
            self.piezo.apply(volts)  # before the lock, which would else catch another line
            if locked:
                self.lock_enabled.apply(True)
        except InstrumentError as error:
            todo = f"Set its piezo back to {volts:.4f} V{' and lock it' * locked}."
            raise InstrumentError(f"{error} It was being scanned. {todo}") from error
        self._before_scan = None

    def _check_current(self, value: float) -> None:
        self.connect()
        limit = min(self.max_current, self.current_limit)
        if not 0 <= value <= limit:
            raise InputError(
                f"{self.name}.current: {value:g} A is outside 0 to {limit:g} A, the lower of "
                f"{self.key('max_current')} and the controller's limit. Choose a current inside."
            )

    def _check_enabled(self, on: bool) -> None:
        if on:
            self._check_current(self.current.get())

    def _check_piezo(self, value: float) -> None:
        self.connect()
        low, high = self.piezo_range
        if not low <= value <= high:
            raise InputError(f"{self.name}.piezo: {value:g} V is out of range. Give {low:g} to {high:g} V.")

    def _read_fault(self) -> str:
        if not self.emission.get():
            return f"gives no light. {self._why_dark()}"
        if self._before_scan is not None:
            return "was locked again during a scan. Switch off what relocks it." if self.locked.get() else ""
        if self.needs_lock and not self.locked.get():
            return (
                f"is not locked. Lock it, or set {self.key('needs_lock')} to false if it is locked elsewhere."
            )
        return ""

    def _problems(self) -> list[Problem]:
        if (current := self._diode_current()) > self.max_current:
            return [Problem(f"runs at {current:g} A, above {self.key('max_current')}. Lower its current.")]
        return []

    def _diode_current(self) -> float:
        """The current that `max_current` binds, in A."""
        return float(self.current.get())

    def _wait_for_recovery(self) -> None:
        if self.lock_enabled.last_written is False:  # opened on purpose
            return
        self.wait_until(
            lambda: not self.emission.get() or self.locked.get(), within=RELOCK_SECONDS, every=0.5
        )
        self.__owes_lock = self.__owes_lock and not self.locked.get()

    def _before_unlocking(self) -> None:
        """Warn here if the controller may not lock again by itself."""

    def _why_dark(self) -> str:
        return "Switch it on."
