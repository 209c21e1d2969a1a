"""From a bench file to a simulated bench with its emulators."""

import logging

from labctl.analysis.errors import InputError
from labctl.benchfile.config import BenchConfig
from labctl.benchfile.instruments import Instruments, InstrumentTable, RailTable
from labctl.benchfile.load import load_bench
from labctl.sim.bench import Flaws, SimulatedBench
from labctl.sim.emulator import emulator_for
from labctl.sim.rack import Box, Rack
from labctl.sim.skipping_clock import Clock
from labctl.sim.stage import Mount

log = logging.getLogger("labctl")


def start_emulators(config: BenchConfig, clock: Clock, seed: int | None = None) -> tuple[Rack, BenchConfig]:
    """The emulators, and the same bench file with their addresses in place of its own."""
    if seed is not None and seed < 0:
        raise InputError(f"seed: {seed} is negative. Give 0 or more.")
    config = _with_emulated_drivers(config)
    rack = Rack(_simulated_bench(config, clock, seed), _boxes(config), config.sim.faults)
    addresses = {f"instruments.{role}.address": server.address for role, server in rack.servers.items()}
    return rack, load_bench(config, addresses)


def _simulated_bench(config: BenchConfig, clock: Clock, seed: int | None) -> SimulatedBench:
    truth, flaws = config.truth(), config.sim.flaws.model_dump()
    rail_flaws = {name: flaws.pop(name) for name in ("zero_error", "backlash")}
    mounts = {
        role: Mount(table.gear_ratio, table.zero_offset, **(rail_flaws if role == "rail" else {}))
        for role, table in config.instruments.by_role().items()
        if isinstance(table, RailTable)
    }
    return SimulatedBench(
        truth.receiver(),
        clock=clock,
        levels={"lo": truth.lo.power, "signal": truth.signal.power},
        mounts=mounts,
        flaws=Flaws(**flaws),
        detector_gain=None if truth.detector.gain == "auto" else truth.detector.gain,
        seed=seed,
    )


def _with_emulated_drivers(config: BenchConfig) -> BenchConfig:
    """A manual device, or a driver from another package, may have no emulator."""
    usual = Instruments(signal_rail=RailTable(), shutter=InstrumentTable(driver="thorlabs-sc10")).by_role()
    tables = config.instruments.by_role()
    for role, table in tables.items():
        if emulator_for(table.driver) is None:
            log.warning(f"{role}: {table.driver} has no emulator, so {usual[role].driver} stands in for it.")
            tables[role] = table.model_copy(
                update={"driver": usual[role].driver, "channel": 1, "options": {}}
            )
    return config.model_copy(update={"instruments": config.instruments.model_copy(update=tables)})


def _boxes(config: BenchConfig) -> list[Box]:
    """Roles with one driver and one address, on different channels, are one box."""
    boxes: list[tuple[InstrumentTable, dict[int, str]]] = []
    for role, table in config.instruments.by_role().items():
        for first, roles in boxes:
            if (first.driver, first.address) == (table.driver, table.address) and table.channel not in roles:
                roles[table.channel] = role
                break
        else:
            boxes.append((table, {table.channel: role}))
    return [
        Box(emulator, roles, first.timeout)
        for first, roles in boxes
        if (emulator := emulator_for(first.driver))
    ]
