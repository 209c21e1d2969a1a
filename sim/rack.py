"""Starts and stops the emulator servers of one simulated bench, and injects faults on schedule."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from labctl.sim.bench import SimulatedBench
from labctl.sim.emulator import Emulator
from labctl.sim.faults import WIRE_FAULTS, Fault, parse_fault
from labctl.sim.wire.server import EmulatorServer, catch_up


@dataclass(frozen=True)
class Box:
    """One instrument, which may fill several roles."""

    emulator: type[Emulator]
    roles: Mapping[int, str]  # by channel
    timeout: float  # its driver's, which a late reply must outlast
    options: Mapping[str, Any] = field(default_factory=dict)  # its driver's


class Rack:
    def __init__(self, bench: SimulatedBench, boxes: Iterable[Box], faults: Iterable[str] = ()) -> None:
        boxes = list(boxes)
        self.bench = bench
        self.servers: dict[str, EmulatorServer] = {}
        self._kinds: dict[str, Iterable[str]] = {
            role: (*WIRE_FAULTS, *box.emulator.faults) for box in boxes for role in box.roles.values()
        } | {"disk": ("full",)}
        self._faults: list[Fault] = []
        self.disk_is_full = False
        for spec in faults:
            self.inject(spec)
        try:
            for box in boxes:
                emulator = box.emulator(bench, box.roles)
                emulator.configure(box.options)
                server = EmulatorServer(emulator, self._apply_due_faults, 1.5 * box.timeout)
                self.servers |= dict.fromkeys(box.roles.values(), server)
        except BaseException:
            self.close()
            raise

    def inject(self, spec: str) -> None:
        """Add a fault. One without a time comes with the next message."""
        with self.bench.lock:
            self._faults = sorted(
                [*self._faults, parse_fault(spec, self._kinds)], key=lambda fault: fault.time
            )

    @property
    def rail_travel(self) -> float:
        """Degrees that the LO's horn has moved, up to its last stop."""
        stage = self.bench.stages["rail"]
        with self.bench.lock:
            if not stage.moving:
                stage.stop()  # a move counts once the next has begun
            return stage.travelled

    def catch_up(self) -> None:
        catch_up(self.servers.values())

    def close(self) -> None:
        """Close every socket and join every thread. A second call does nothing."""
        servers = set(self.servers.values())
        for server in servers:  # all first, since one emulator may wait with the bench's lock held
            server.emulator.closing.set()
        for server in servers:
            server.close()
        self.servers = {}

    def _apply_due_faults(self) -> None:
        while self._faults and self._faults[0].time <= self.bench.clock.now():
            fault = self._faults.pop(0)
            if fault.role == "disk":
                self.disk_is_full = True
            elif fault.kind in WIRE_FAULTS:
                self.servers[fault.role].wire_faults.append(fault.kind)
            else:
                getattr(self.servers[fault.role].emulator, f"inject_{fault.kind}")(fault.role)
