"""Opens a bench: builds a device for each role from the bench file, and closes them safely."""

import atexit
import contextlib
import dataclasses
import functools
import logging
import operator
import threading
import weakref
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, TypeVar

from labctl.analysis.errors import InputError, InstrumentError, suggest
from labctl.analysis.start_record import StartRecord
from labctl.bench.claims import claimed
from labctl.bench.simulation import start_emulators, with_room_seed
from labctl.benchfile.config import BenchConfig, merge
from labctl.benchfile.load import (
    DEFAULT_FILE,
    BenchSource,
    Overrides,
    as_tables,
    file_of,
    load_bench,
    written_instruments,
)
from labctl.benchfile.units import format_measure
from labctl.devices.adapters import Binding, adapt
from labctl.devices.clock import Clock, WallClock
from labctl.devices.interlock import Interlock
from labctl.devices.protocols import Device, Switch
from labctl.devices.registry import driver_for
from labctl.devices.roles import ROLES
from labctl.devices.roles.digitizer import Digitizer
from labctl.devices.roles.instrument import Instrument
from labctl.devices.roles.rail import Rail
from labctl.devices.windows import on_console_close
from labctl.plans.core.bench_roles import Roles
from labctl.sim.emulator import SERIAL_NUMBER
from labctl.sim.rack import Rack
from labctl.sim.skipping_clock import ClientClock, SkippingClock

Source = TypeVar("Source", bound=BenchSource)
log = logging.getLogger("labctl")


@dataclass(kw_only=True, eq=False, repr=False)
class Bench(Roles):
    """The devices of one bench. Close it, or use it in a `with`, to turn RF off and free them."""

    config: BenchConfig
    origin: dict[str, Any]  # how it was opened, so that a run can be resumed
    rack: Rack | None = None  # the emulators of a dry run
    _cleanup: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)
    _closing: contextlib.AbstractContextManager[object] = field(default_factory=threading.RLock)

    def __repr__(self) -> str:
        drivers = ", ".join(f"{role}={device.__class__.__name__}" for role, device in self.devices().items())
        return (
            f"<{'Simulated bench' if self.rack else 'Bench'}{', closed' * self.interlock.closed}: {drivers}>"
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        try:
            self.close()
        except InstrumentError as failure:
            if error is None:
                raise
            error.add_note(str(failure))

    def close(self) -> None:
        """Turn off the RF that went on through this bench, stop a move under way, and free the instruments.

        A plan that is running or paused ends with an error. Closing twice does no harm.

        Raises
        ------
        InstrumentError
            If something could not be made safe, and no plan has said so already.
        """
        if not self.interlock.is_usable:
            return
        known = set(self.interlock.unsafe)
        with self._closing, self._cleanup:
            failures = _shut_down(self.interlock, self.devices(), self.switches())
        if new := [text for role, text in failures.items() if role not in known]:
            raise InstrumentError("\n".join(new))

    def stop(self, reason: str) -> dict[str, str]:
        """From any thread: make the bench safe, and end a plan that runs. Returns what failed, by role."""
        self.interlock.stop(reason)
        return self.make_safe()

    @property
    def simulated(self) -> bool:
        """A dry run, or a bench on which an instrument has said that it is an emulator."""
        identities = super().record().instruments or {}
        return bool(self.rack) or any(SERIAL_NUMBER in name for name in identities.values())

    def config_in_force(self) -> BenchConfig:
        """The bench file, with the settings that the user has since changed on the devices."""
        changes = self._changes()
        return load_bench(self.config, changes) if changes else self.config

    def record(self) -> StartRecord:
        return dataclasses.replace(
            super().record(),
            simulated=self.simulated,
            bench=self.config_in_force().to_tables(),
            bench_origin=self.origin | {"overrides": merge(self.origin["overrides"], self._changes())},
        )

    def metadata(self) -> dict[str, Any]:
        """`record`, as keys of a start document."""
        return self.record().entries()

    def _changes(self) -> dict[str, Any]:
        tables, changes = self.config.instruments.by_role(), {}
        for role, device in self.devices().items():
            for key, (value, unit) in _settings_in_memory(device).items():
                if role in tables and value != getattr(tables[role], key):
                    changes[f"instruments.{role}.{key}"] = (
                        format_measure(float(value), unit) if unit else value
                    )
        return as_tables(changes)


def _settings_in_memory(device: Device) -> dict[str, tuple[Any, str]]:
    """Keys of the bench file that a device keeps as its own, with their units."""
    if isinstance(device, Digitizer):
        return {"window": (device.window.get(), "s"), "averages": (device.averages.get(), "")}
    if isinstance(device, Rail):
        return {"speed": (device.speed.get(), "deg/s"), "settle": (device.settle.get(), "s")}
    return {}


def _shut_down(
    interlock: Interlock, devices: Mapping[str, Device], switches: Mapping[str, Switch]
) -> dict[str, str]:
    """RF that someone else turned on stays on, so that opening a bench to check it changes nothing."""
    if not interlock.is_usable:
        return {}
    was_busy = interlock.is_busy
    with interlock.closing():
        active = {
            role: device
            for role, device in devices.items()
            if was_busy or (switches[role].may_be_on if role in switches else _may_be_active(device))
        }
        return interlock.make_safe(active)


def _may_be_active(device: Device) -> bool:
    """A laser's clean-up sends nothing unless it is being scanned."""
    if isinstance(device, Rail):
        return device._under_way or not device._worker.is_idle
    return isinstance(device, Instrument)


def _shut_down_at_exit(*parts: Any) -> None:
    for failure in _shut_down(*parts).values():
        log.error(failure)


def open_bench(
    bench: BenchSource = None,
    overrides: Overrides = (),
    *,
    sim: bool = False,
    seed: int | None = None,
    devices: Mapping[str, Any] | None = None,
) -> Bench:
    """Build the devices of a bench file or preset. Instruments are connected when they are first used.

    Parameters
    ----------
    bench : str or Path, optional
        A bench file, or the name of a preset. The default is ./bench.toml; in a dry run without that
        file, "paper".
    overrides : dict or list of str, optional
        Keys of the bench file, as ``{"cell.length": "15 cm"}`` or ``["cell.length=15cm"]``.
    sim : bool
        Make a dry run: emulators take the instruments' place, and no address of the file is opened.
    seed : int, optional
        Makes a dry run repeatable.
    devices : dict, optional
        Your own ophyd devices by role, such as ``{"rail": motor}``. Limits that the bench file states
        bind them too.

    Returns
    -------
    Bench
        Its devices are the attributes `lo`, `signal`, `rail`, `digitizer`, `probe`, `coupling`,
        `signal_rail` and `shutter`. Close it, or use it in a `with`, to turn RF off and free them.

    Examples
    --------
    >>> with labctl.open_bench("paper", {"instruments.rail.max_angle": "30 deg"}, sim=True) as bench:
    ...     bench.rail.limits
    (-90.0, 30.0)
    """
    overrides, seed = as_tables(overrides), None if seed is None else operator.index(seed)
    if not sim:
        bench = hardware_source(bench)
        _refuse_dry_run_options(overrides, seed)
    elif bench is None and DEFAULT_FILE.exists():
        bench = DEFAULT_FILE
    config = load_bench(bench, overrides)
    for contradiction in config.contradictions():
        log.warning(contradiction)
    own = dict(devices or {})
    for role in own.keys() - ROLES.keys():
        raise InputError(f"devices: there is no role {role!r}. {suggest(role, ROLES)}")
    drivers = {role: table for role, table in config.instruments.by_role().items() if role not in own}
    for role, table in drivers.items():
        driver_for(role, table.driver)

    with contextlib.ExitStack() as cleanup:
        clock: Clock = WallClock(config.sim.speed)
        rack, wired = None, config
        if sim:
            config, skipping = with_room_seed(config, seed), SkippingClock()
            rack, wired = start_emulators(config, skipping, seed)
            cleanup.callback(rack.close)
            clock = ClientClock(skipping, rack.catch_up)
        built = _devices(drivers, wired, clock)
        _check_channels(built)
        if "digitizer" in built:  # for stock plans; ours look for the beat
            built["digitizer"].frequency.put(float(config.signal.beat_frequency))

        interlock, levels = Interlock(), {"lo": config.lo.power, "signal": config.signal.power}
        limits = _written_limits(config, written_instruments(bench, overrides) if own else {})
        for device in built.values():
            device._bench_interlock = interlock
            device.link.wait_for_emulators = rack.catch_up if rack else None
        adapted = {
            role: adapt(
                device, Binding(role, interlock, limits.get(role, {}), levels.get(role, 0.0)), cleanup
            )
            for role, device in own.items()
            if device is not None
        }
        opened = Bench(
            **built | own | adapted,
            receiver=config.receiver(),
            levels=levels,
            clock=clock,
            interlock=interlock,
            config=config,
            origin={"file": file_of(bench), "overrides": overrides, "dry_run": sim, "seed": seed},
            rack=rack,
        )
        if not sim:
            _claim(opened, built, cleanup)
        for device in built.values():
            cleanup.callback(device.close)
        if not sim and config.sim.speed != 1:
            _check_all_emulated(built)
        opened._cleanup = cleanup.pop_all()
        return opened


def _claim(bench: Bench, built: Mapping[str, Instrument], cleanup: contextlib.ExitStack) -> None:
    """Nothing here holds the bench, so one that is dropped unclosed still frees its addresses."""
    interlock, devices = bench.interlock, bench.devices()

    def stop() -> dict[str, str]:
        interlock.stop("`labctl off` has stopped this bench.")
        return interlock.make_safe(devices)

    claims = contextlib.ExitStack()
    claims.enter_context(claimed({role: device.address for role, device in built.items()}, stop))
    release = weakref.finalize(bench, lambda: claims.close() if interlock.is_in_its_process else None)
    release.atexit = False
    cleanup.callback(release)
    at_exit = functools.partial(_shut_down_at_exit, interlock, devices, bench.switches())
    atexit.register(at_exit)
    cleanup.callback(atexit.unregister, at_exit)
    cleanup.callback(on_console_close(at_exit))


def _written_limits(config: BenchConfig, written: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The defaults suit our drivers, and do not bind a device of the user's."""
    keys = {"min_angle", "max_angle", "keep_out", "max_power", "max_current"}
    return {
        role: {key: value for key, value in table if key in keys and key in written.get(role, {})}
        for role, table in config.instruments.by_role().items()
    }


def _devices(roles: Iterable[str], config: BenchConfig, clock: Clock) -> dict[str, Any]:
    built, problems = {}, []
    for role in roles:
        settings = config.instruments.by_role()[role].model_dump()
        if settings.get("dc_block") is False:  # a driver from another package may not take the keyword
            del settings["dc_block"]
        try:
            built[role] = driver_for(role, settings.pop("driver"))(name=role, clock=clock, **settings)
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\n".join(problems))
    return built


def hardware_source(bench: Source | None) -> Source | Path:
    """Real instruments need a bench to be named, or ./bench.toml."""
    if bench is None and not DEFAULT_FILE.exists():
        raise InputError(
            f"There is no {DEFAULT_FILE} here. Make one with `labctl init`, or add --sim for a dry run."
        )
    return DEFAULT_FILE if bench is None else bench


def _refuse_dry_run_options(overrides: Mapping[str, Any], seed: int | None) -> None:
    # Whoever gives these has most likely forgotten --sim, and does not expect a real horn to move.
    if "sim" in overrides or seed is not None:
        raise InputError(
            "--seed, --fault and sim. keys apply only to a dry run. Add --sim, or leave them out."
        )


def _check_channels(devices: Mapping[str, Instrument]) -> None:
    taken: dict[tuple[Any, ...], str] = {}
    for role, device in devices.items():
        first = taken.setdefault((device.address or role, device.channel, *device.options.values()), role)
        if first != role:
            raise InputError(
                f"instruments.{role}: {first} has the same address and channel. Give each role its own."
            )


def _check_all_emulated(devices: Mapping[str, Instrument]) -> None:
    """A fast clock cuts settling short, which is right for emulators alone."""
    if all("127.0.0.1" in device.address for device in devices.values() if device.address):
        for device in devices.values():
            device.connect()
        if any(SERIAL_NUMBER in device.identity.get() for device in devices.values()):
            return
    raise InputError("sim.speed: only the emulators of `labctl sim serve` can run fast. Remove that key.")
