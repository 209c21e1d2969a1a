"""Rigol DHO800, DHO900, DHO1000 and DHO4000 oscilloscopes."""

from labctl.devices.families.rigol_scope import RigolScope


class RigolDHO(RigolScope):
    models = r"^Rigol[^,]*,DHO\d{3}"
    span_range = (4e-3, 80.0)
    time_divisions, sample_bytes, chunk = 10, 2, 100_000

    def _depths(self) -> list[int]:
        return [1000, 10_000, 100_000, 1_000_000]


DRIVERS = [RigolDHO]
