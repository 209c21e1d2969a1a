"""Simulates the state of the RF generators and the lasers."""

import math
from dataclasses import dataclass

from labctl.sim.skipping_clock import Clock

PIEZO_AT_LOCK = 70.0  # V
UNLOCKED_JUMP = 40e6  # Hz
RELOCK_SECONDS = 5.0


@dataclass
class Generator:
    frequency: float = 1e9
    power: float = -20.0  # dBm
    on: bool = False
    external_reference: bool = False

    def reset(self) -> None:
        self.frequency, self.power, self.on = Generator.frequency, Generator.power, False


@dataclass
class Laser:
    clock: Clock
    tuning: float  # Hz of the light for each volt on the piezo
    current: float = 0.1  # A
    piezo: float = PIEZO_AT_LOCK
    enabled: bool = True
    interlock_open: bool = False
    lock_enabled: bool = True
    relocks_at: float = -math.inf

    @property
    def emitting(self) -> bool:
        return self.enabled and not self.interlock_open

    @property
    def locked(self) -> bool:
        return self.emitting and self.lock_enabled and self.clock.now() >= self.relocks_at

    @property
    def offset(self) -> float:
        """Hz from the frequency at which it locks."""
        if self.lock_enabled:
            return 0.0 if self.locked else UNLOCKED_JUMP
        return (self.piezo - PIEZO_AT_LOCK) * self.tuning

    def lose_lock(self) -> None:
        self.relocks_at = self.clock.now() + RELOCK_SECONDS
