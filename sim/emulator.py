"""The base class of the instrument emulators, and their look-up by driver name."""

import importlib
import pkgutil
import threading
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any, ClassVar

from labctl.sim.bench import SimulatedBench

ENTRY_POINTS = "labctl.emulators"
# Stands in every identity that has room for text, so that a run against emulators is known as one.
SERIAL_NUMBER = "SIMULATED"


class Emulator:
    """An instrument's protocol. `roles` maps channels to roles. Methods run with the bench's lock held."""

    latency: ClassVar[float] = 0.002  # seconds for a message and its reply
    bytes_per_second: ClassVar[float] = 2e6
    on_serial_port: ClassVar[bool] = False  # reached through pyserial rather than pyvisa
    faults: ClassVar[tuple[str, ...]] = ()  # each has a method `inject_<kind>(role)`

    def __init__(self, bench: SimulatedBench, roles: Mapping[int, str]) -> None:
        self.bench, self.roles = bench, dict(roles)
        self.channel, self.role = next(iter(self.roles.items()))
        self.closing = threading.Event()

    def configure(self, options: Mapping[str, Any]) -> None:
        """Become the model that the driver's options in the bench file describe."""

    def wait(self, seconds: float) -> None:
        """Spend time on the bench's clock. Closing the emulator's server ends the wait."""
        self.bench.clock.sleep(seconds, self.closing)

    def greeting(self) -> bytes:
        """What a new connection receives."""
        return b""

    def split(self, received: bytes, *, quiet: bool) -> tuple[list[bytes], bytes]:
        """The whole messages in `received`, and the rest. `quiet` says that nothing has come for a while."""
        *lines, rest = received.replace(b"\r", b"\n").split(b"\n")
        return [line for line in lines if line.strip()], rest

    def respond(self, message: str) -> bytes:
        raise NotImplementedError

    def unprompted(self) -> bytes:
        """What the instrument sends by itself. Asked before each message, and while the line is quiet."""
        return b""


def emulator_for(driver: str) -> type[Emulator] | None:
    """The emulator that has the driver's name, if there is one."""
    emulators, module = importlib.import_module("labctl.sim.emulators"), driver.replace("-", "_")
    found: type[Emulator] | None
    if any(info.name == module for info in pkgutil.iter_modules(emulators.__path__)):
        found = importlib.import_module(f"{emulators.__name__}.{module}").EMULATOR
    else:
        found = next((entry.load() for entry in entry_points(group=ENTRY_POINTS, name=driver)), None)
    return found
