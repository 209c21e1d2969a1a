"""Rigol DS1000Z and MSO1000Z oscilloscopes."""

from labctl.devices import replies
from labctl.devices.families.rigol_scope import RigolScope


class RigolDS1000Z(RigolScope):
    models = r"^Rigol[^,]*,(DS|MSO)1\d{3}Z"
    span_range = (8e-3, 80.0)
    time_divisions, sample_bytes, chunk = 12, 1, 250_000

    def _depths(self) -> list[int]:
        """The channels that are on share the memory, and three count as four."""
        shown = sum(replies.boolean(self.link.query(f":CHAN{n + 1}:DISP?")) for n in range(self._inputs()))
        return [depth // (4 if shown > 2 else max(shown, 1)) for depth in (12_000, 120_000, 1_200_000)]


DRIVERS = [RigolDS1000Z]
