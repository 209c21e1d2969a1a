"""`labctl off`: makes a bench safe even if its file is broken, or another process is using it."""

import contextlib
import logging
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from labctl.analysis.errors import InputError
from labctl.bench.claims import ask_owner_to_stop
from labctl.bench.wiring import hardware_source
from labctl.benchfile.load import Overrides, as_tables, load_bench, preset_named
from labctl.benchfile.salvage import SECOND_ADDRESS, Connection, connections
from labctl.devices.interlock import Interlock
from labctl.devices.registry import described_driver, driver_for
from labctl.devices.roles import ROLES
from labctl.devices.roles.instrument import Instrument

ACTIVE_ROLES = ("lo", "signal", "rail", "signal_rail", "shutter")
log = logging.getLogger("labctl")


def switch_off(bench: str | None, overrides: Overrides = ()) -> list[str]:
    """Turn RF off, stop the rails and close the shutter. Returns what could not be made safe."""
    source, changes = hardware_source(bench), as_tables(overrides)
    found = connections(None if preset_named(source) else Path(source), changes)
    if not any(connection.table.address for connection in found.values()):
        raise InputError(
            f"{source} gives no instrument an address, so none can be reached. Switch off by hand."
        )
    with ThreadPoolExecutor(len(found)) as pool:  # no role waits for another
        outcomes = list(pool.map(lambda role: _secure(role, found), found))
    try:
        load_bench(source, changes)
    except InputError as error:
        log.warning(f"{error}\nOnly the instruments' addresses were read from it.")
    return sorted({failure for failures in outcomes for failure in failures})


def _secure(role: str, found: Mapping[str, Connection]) -> list[str]:
    table, doubts = found[role].table, found[role].doubts
    if table.address and (failures := ask_owner_to_stop(table.address)) is not None:
        return list(failures.values())
    if role not in ACTIVE_ROLES:
        return []
    settings = table.model_dump()
    if described := described_driver(role, table.driver):
        settings["options"] = {
            name: value for name, value in table.options.items() if name not in described.unneeded_for_off
        }
    try:
        device = driver_for(role, settings.pop("driver"))(name=role, **settings)
    except InputError as error:
        return [_not_safe(role, str(error))]
    with contextlib.closing(device):
        failures = Interlock().make_safe({role: device})
    if SECOND_ADDRESS in doubts and not failures:
        return [_not_safe(role, f"instruments.{role} has two addresses, and only the first was tried.")]
    if doubts and not failures and _is_ambiguous(device):
        return [_not_safe(role, f"instruments.{role}: {', '.join(doubts)} may name another channel.")]
    return list(failures.values())


def _is_ambiguous(device: Instrument) -> bool:
    return device.channels > 1 or bool(device.default_options)


def _not_safe(role: str, why: str) -> str:
    return f"NOT SAFE: {role}. {ROLES[role].by_hand}. ({why})"
