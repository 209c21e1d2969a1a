"""From a bench file to a simulated bench with its emulators."""

import logging
import secrets

from labctl.analysis.errors import InputError
from labctl.analysis.theory.response.fields import FREE_SPACE, Surroundings
from labctl.benchfile.config import BenchConfig
from labctl.benchfile.instruments import Instruments, InstrumentTable, RailTable
from labctl.benchfile.load import load_bench
from labctl.benchfile.physics import Physics
from labctl.devices.families.described_synthesizer import LIMITS, DescribedSynthesizer
from labctl.devices.registry import described_driver
from labctl.sim.bench import Flaws, SimulatedBench
from labctl.sim.emulator import emulator_for
from labctl.sim.emulators import scpi as plain_generator
from labctl.sim.glass_tube import Tube
from labctl.sim.rack import Box, Rack
from labctl.sim.room import Room
from labctl.sim.skipping_clock import Clock
from labctl.sim.stage import Mount
from labctl.sim.wire.server import HOST

log = logging.getLogger("labctl")


def start_emulators(config: BenchConfig, clock: Clock, seed: int | None = None) -> tuple[Rack, BenchConfig]:
    """The emulators, and the same bench file with their addresses in place of its own."""
    if seed is not None and seed < 0:
        raise InputError(f"seed: {seed} is negative. Give 0 or more.")
    config = _with_emulated_drivers(with_room_seed(config, seed))
    rack = Rack(_simulated_bench(config, clock, seed), _boxes(config), config.sim.faults)
    addresses = {f"instruments.{role}.address": server.address for role, server in rack.servers.items()}
    return rack, load_bench(config, addresses)


def with_room_seed(config: BenchConfig, seed: int | None) -> BenchConfig:
    """The bench with its stray paths pinned. A run stores it, and so meets the same room when it resumes."""
    if config.sim.room_seed is not None or config.truth().room.stray_paths is None:
        return config
    pinned = secrets.randbits(32) if seed is None else seed % 2**63
    return config.model_copy(update={"sim": config.sim.model_copy(update={"room_seed": pinned})})


def _simulated_bench(config: BenchConfig, clock: Clock, seed: int | None) -> SimulatedBench:
    truth, flaws = config.truth(), config.sim.flaws.model_dump()
    rail_flaws = {name: flaws.pop(name) for name in ("zero_error", "backlash")}
    mounts = {
        role: Mount(
            table.gear_ratio,
            table.zero_offset,
            jitter=truth.room.angle_jitter or 0.0,
            **(rail_flaws if role == "rail" else {}),
        )
        for role, table in config.instruments.by_role().items()
        if isinstance(table, RailTable)
    }
    return SimulatedBench(
        truth.receiver(),
        clock=clock,
        levels={"lo": truth.lo.power, "signal": truth.signal.power},
        mounts=mounts,
        flaws=Flaws(**flaws, gain_wander=truth.room.gain_wander or 0.0),
        room=_room(truth, config.sim.room_seed),
        detector_gain=None if truth.detector.gain == "auto" else truth.detector.gain,
        seed=seed,
    )


def _room(truth: Physics, seed: int | None) -> Surroundings:
    level, tube = truth.room.stray_paths, _tube(truth)
    if level is None and tube is None:
        return FREE_SPACE
    return Room(0.0 if level is None else 10 ** (level / 10), truth.room.paths, tube, seed)


def _tube(truth: Physics) -> Tube | None:
    if truth.glass.diameter is None or truth.glass.wall is None:
        return None
    tube, receiver = Tube(truth.glass.diameter, truth.glass.wall, truth.cell.length), truth.receiver()
    if reason := tube.beyond_model(receiver):
        log.warning(f"glass: the dry run leaves it out, since it has no model for it where {reason}.")
        return None
    if not tube.like_the_solved(receiver.wavelength):
        log.warning(
            "glass: the dry run extrapolates. Its model is for tubes 2 to 6 wavelengths long and at most "
            "0.6 wide, with no more glass than a 25 mm tube with a 2 mm wall has at 7 GHz."
        )
    return tube


def _with_emulated_drivers(config: BenchConfig) -> BenchConfig:
    """A manual device, or a driver from another package, may have no emulator."""
    usual = Instruments(signal_rail=RailTable(), shutter=InstrumentTable(driver="thorlabs-sc10")).by_role()
    tables = config.instruments.by_role()
    for role, table in tables.items():
        if driver := described_driver(role, table.driver):
            tables[role] = _with_plain_generator(role, table, driver)
        elif emulator_for(table.driver) is None:
            log.warning(f"{role}: {table.driver} has no emulator, so {usual[role].driver} stands in for it.")
            tables[role] = table.model_copy(
                update={"driver": usual[role].driver, "channel": 1, "options": {}}
            )
    return config.model_copy(update={"instruments": config.instruments.model_copy(update=tables)})


def _with_plain_generator(
    role: str, table: InstrumentTable, driver: type[DescribedSynthesizer]
) -> InstrumentTable:
    """The description is checked, but no class of it is imported and no command of it is sent."""
    driver(f"socket://{HOST}:0", name=role, channel=table.channel, options=table.options, dry=True)
    untried = "commands and their replies" if table.driver == "scpi" else "class and its names"
    log.warning(
        f"{role}: a plain SCPI generator stands in. Your ranges hold, but your {untried} are not rehearsed: "
        "`labctl check` tries them on the instrument."
    )
    limits = {name: table.options[name] for name in LIMITS if table.options.get(name)}
    return table.model_copy(update={"driver": "scpi", "options": plain_generator.OPTIONS | limits})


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
        Box(emulator, roles, first.timeout, first.options)
        for first, roles in boxes
        if (emulator := emulator_for(first.driver))
    ]
