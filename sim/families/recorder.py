"""The faults that the emulated oscilloscopes, lock-ins and spectrum analysers share."""

from typing import ClassVar

from labctl.sim.wire.scpi_grammar import ScpiEmulator


class Recorder(ScpiEmulator):
    """A model sends only `share_sent` of its next record, and drops its next start if `ignores_start`."""

    faults: ClassVar[tuple[str, ...]] = ("error", "reset", "short", "empty", "stale", "clip")

    def power_up(self) -> None:
        super().power_up()
        self.share_sent, self.ignores_start = 1.0, False

    def inject_short(self, role: str) -> None:
        self.share_sent = 0.5

    def inject_empty(self, role: str) -> None:
        self.share_sent = 0.0

    def inject_stale(self, role: str) -> None:
        self.ignores_start = True

    def inject_clip(self, role: str) -> None:
        self.bench.dazzle()
