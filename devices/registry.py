"""From a driver's name in the bench file to its class."""

import importlib
import pkgutil
from importlib.metadata import entry_points

from labctl.analysis.errors import InputError, suggest
from labctl.devices import drivers
from labctl.devices.families.described_synthesizer import DescribedSynthesizer
from labctl.devices.roles import ROLES
from labctl.devices.roles.instrument import Instrument

ENTRY_POINTS = "labctl.drivers"


def driver_for(role: str, name: str) -> type[Instrument]:
    for driver in _classes(name):
        if isinstance(driver, type) and issubclass(driver, ROLES[role]):
            return driver
    raise InputError(
        f"instruments.{role}.driver: {name!r} is no driver for this role. {suggest(name, driver_names(role))}"
    )


def described_driver(role: str, name: str) -> type[DescribedSynthesizer] | None:
    """The driver, if it is one that takes its commands or its class from the bench file."""
    if role not in ("lo", "signal") or name not in _built_in():
        return None
    return next((driver for driver in _classes(name) if issubclass(driver, DescribedSynthesizer)), None)


def driver_names(role: str) -> list[str]:
    names = {*_built_in(), *entry_points(group=ENTRY_POINTS).names}
    return sorted(name for name in names if any(issubclass(driver, ROLES[role]) for driver in _classes(name)))


def is_built_in(name: str) -> bool:
    return name in _built_in()


def _built_in() -> list[str]:
    return [module.name.replace("_", "-") for module in pkgutil.iter_modules(drivers.__path__)]


def _classes(name: str) -> list[type[Instrument]]:
    if name in _built_in():
        return list(importlib.import_module(f"{drivers.__name__}.{name.replace('-', '_')}").DRIVERS)
    try:
        return [entry.load() for entry in entry_points(group=ENTRY_POINTS, name=name)]
    except Exception as error:
        raise InputError(
            f"The driver {name!r} fails to load: {error}. Repair or remove its package."
        ) from error
