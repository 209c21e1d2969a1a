"""Rigol DHO800, DHO900, DHO1000, DHO4000 and MSO5000 oscilloscopes."""

from labctl.devices.families.rigol_scope import RigolScope

LATE_DATA_SECONDS = 0.1


class RigolDHO(RigolScope):
    models = r"^Rigol[^,]*,(DHO|MSO5)\d{3}"
    span_range = (4e-3, 80.0)
    time_divisions, sample_bytes, chunk = 10, 2, 100_000
    _is_mso = False

    def _identify(self) -> str:
        identity = super()._identify()
        self._is_mso = ",MSO5" in identity.upper()
        # A DHO would roll from 50 ms a division, and then ignore the trigger.
        self.sample_bytes, self.preparations = (1, ()) if self._is_mso else (2, (":TIM:ROLL 0",))
        return identity

    def _depths(self) -> list[int]:
        return [1000, 10_000, 100_000, 1_000_000, 10_000_000]

    def _read_block(self) -> bytes:
        data = super()._read_block()
        if self._is_mso and not data:  # it was asked too soon after the trigger
            self.sleep(LATE_DATA_SECONDS)
            return super()._read_block()
        return data


DRIVERS = [RigolDHO]
