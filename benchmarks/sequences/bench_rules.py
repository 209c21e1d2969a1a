"""The rules for the bench and the process: RF off, limits kept, and nothing left behind."""

import logging
import os
import signal
import threading
import time
from pathlib import Path

import numpy as np

from sequences.scenario import KEEP_OUT, MAX_ANGLE


def process_settings():
    loggers = [logging.getLogger(name) for name in ("", "asyncio", "bluesky", "ophyd")]
    return {
        "environment": dict(os.environ),
        "folder": Path.cwd(),
        "signal handlers": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "numpy's errors": np.geterr(),
        "logging": [(logger.level, [*logger.handlers], [*logger.filters]) for logger in loggers],
    }


class BenchRules:
    """The part of `Session` that looks at the emulators and at the process."""

    patience = 10.0  # seconds for a closed bench's threads to end

    def check(self):
        """What holds between any two steps."""
        self._check_safe("between steps")
        for role, laser in self.simulated.lasers.items():
            self.require(laser.enabled and laser.lock_enabled, "3: a laser was turned off", role)
        commands = [entry for entry in self.cable.log if entry[0] == "coupling"]
        self.require(not commands, "3: a laser was given a command", commands)
        outside = [angle for angle in self.targets if not KEEP_OUT[1] <= angle <= MAX_ANGLE]
        self.require(not outside, "3: the rail was sent past a limit or into an arc", outside)

    def _check_rf(self, when):
        for role, generator in self.simulated.generators.items():
            self.require(not generator.on or self._is_dead(role), f"1: RF is on {when}", role)

    def _check_safe(self, when):
        self._check_rf(when)
        is_open = "shutter" in self.foreign and self.simulated.shutter_open
        self.require(not is_open, f"1: the shutter is open {when}")
        stage = self.simulated.stages["rail"]
        if stage.moving:
            self.simulated.clock.sleep(stage.speed / stage.acceleration)  # to brake
            self.require(not stage.moving, f"1: the rail moves {when}")

    def _check_unsafe_is_told(self, words):
        for role, generator in self.simulated.generators.items():
            if generator.on and self._is_dead(role) and role not in self.reported:
                told = any(f"NOT SAFE: {role}" in text for text in words)
                self.require(told, "1: RF was left on without a word", f"{role}: {words}")
                self.reported.add(role)

    def _check_process(self):
        end = time.monotonic() + BenchRules.patience
        while (left := set(threading.enumerate()) - self.threads) and time.monotonic() < end:
            time.sleep(0.005)
        self.require(not left, "7: threads were left behind", sorted(thread.name for thread in left))
        if left:  # the campaign has failed, and need not wait so long again
            BenchRules.patience = 0.3
        changed = [name for name, value in process_settings().items() if value != self.settings[name]]
        self.require(not changed, "7: a setting of the process was changed", changed)

    def _is_dead(self, role):
        return role in self.cable.unplugged or "dead" in self.servers[role].wire_faults
