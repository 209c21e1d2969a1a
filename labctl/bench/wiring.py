"""Wiring a bench: from its file to devices in their roles."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from labctl.analysis.errors import InputError, suggest
from labctl.bench.claims import claimed
from labctl.bench.simulation import start_emulators
from labctl.benchfile.config import BenchConfig
from labctl.benchfile.load import DEFAULT_FILE, BenchSource, Overrides, as_tables, file_of, load_bench
from labctl.devices.clock import Clock, WallClock
from labctl.devices.registry import driver_for
from labctl.plans.core.roles import ROLE_NAMES, Roles
from labctl.sim.emulator import SERIAL_NUMBER
from labctl.sim.rack import Rack
from labctl.sim.skipping_clock import ClientClock, SkippingClock


@dataclass(kw_only=True, eq=False, repr=False)
class Bench(Roles):
    """The devices of one bench. Close it, or use it in a `with`, to let other processes have them."""

    config: BenchConfig
    origin: dict[str, Any]  # how it was opened, so that a run can be resumed
    rack: Rack | None = None  # the emulators of a dry run
    _cleanup: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)

    def __repr__(self) -> str:
        drivers = ", ".join(f"{role}={type(device).__name__}" for role, device in self.devices().items())
        return f"<{'Simulated bench' if self.rack else 'Bench'}: {drivers}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._cleanup.close()

    @property
    def simulated(self) -> bool:
        """A dry run, or a bench on which an instrument has said that it is an emulator."""
        return bool(self.rack) or any(
            SERIAL_NUMBER in name for name in super().metadata()["instruments"].values()
        )

    def metadata(self) -> dict[str, Any]:
        about = {"simulated": self.simulated, "bench": self.config.to_tables(), "bench_origin": self.origin}
        return super().metadata() | about


def open_bench(
    bench: BenchSource = None,
    overrides: Overrides = (),
    *,
    sim: bool = False,
    seed: int | None = None,
    devices: Mapping[str, Any] | None = None,
) -> Bench:
    """Wire the bench of a file or preset. Instruments are connected when they are first used.

    With `sim`, emulators take their place and no address of the file is opened. `devices` puts ophyd
    devices of your own into roles.
    """
    overrides = as_tables(overrides)
    if bench is None and DEFAULT_FILE.exists():
        bench = DEFAULT_FILE
    if not sim:
        _check_for_hardware(bench, overrides, seed)
    config = load_bench(bench, overrides)
    own = dict(devices or {})
    for role in own.keys() - ROLE_NAMES:
        raise InputError(f"devices: there is no role {role!r}. {suggest(role, ROLE_NAMES)}")
    drivers = {role: table for role, table in config.instruments.by_role().items() if role not in own}
    for role, table in drivers.items():
        driver_for(role, table.driver)

    with contextlib.ExitStack() as cleanup:
        clock: Clock = WallClock(config.sim.speed)
        rack, wired = None, config
        if sim:
            skipping = SkippingClock()
            rack, wired = start_emulators(config, skipping, seed)
            cleanup.callback(rack.close)
            clock = ClientClock(skipping, rack.catch_up)
        built = _devices(drivers, wired, clock)
        _check_channels(built)
        if "digitizer" in built:  # for stock plans; ours look for the beat
            built["digitizer"].frequency.put(float(config.signal.beat_frequency))
        if not sim:
            cleanup.enter_context(claimed({role: device.address for role, device in built.items()}))
        for device in built.values():
            cleanup.callback(device.close)
        if not sim and config.sim.speed != 1:
            _check_all_emulated(built)
        return Bench(
            **built,
            **own,
            receiver=config.receiver(),
            levels={"lo": config.lo.power, "signal": config.signal.power},
            clock=clock,
            config=config,
            origin={"file": file_of(bench), "overrides": overrides, "dry_run": sim, "seed": seed},
            rack=rack,
            _cleanup=cleanup.pop_all(),
        )


def _devices(roles: Iterable[str], config: BenchConfig, clock: Clock) -> dict[str, Any]:
    built, problems = {}, []
    for role in roles:
        settings = config.instruments.by_role()[role].model_dump()
        try:
            built[role] = driver_for(role, settings.pop("driver"))(name=role, clock=clock, **settings)
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\n".join(problems))
    return built


def _check_for_hardware(bench: BenchSource, overrides: Mapping[str, Any], seed: int | None) -> None:
    if bench is None:
        raise InputError(
            f"There is no {DEFAULT_FILE} here. Make one with `labctl init`, or add --sim for a dry run."
        )
    # Whoever gives these has most likely forgotten --sim, and does not expect a real horn to move.
    if "sim" in overrides or seed is not None:
        raise InputError(
            "--seed, --fault and sim. keys apply only to a dry run. Add --sim, or leave them out."
        )


def _check_channels(devices: Mapping[str, Any]) -> None:
    taken: dict[tuple[Any, ...], str] = {}
    for role, device in devices.items():
        first = taken.setdefault((device.address or role, device.channel, *device.options.values()), role)
        if first != role:
            raise InputError(
                f"instruments.{role}: {first} has the same address and channel. Give each role its own."
            )


def _check_all_emulated(devices: Mapping[str, Any]) -> None:
    """A fast clock cuts settling short, which is right for emulators alone."""
    if all("127.0.0.1" in device.address for device in devices.values() if device.address):
        for device in devices.values():
            device.connect()
        if any(SERIAL_NUMBER in device.identity.get() for device in devices.values()):
            return
    raise InputError("sim.speed: only the emulators of `labctl sim serve` can run fast. Remove that key.")
