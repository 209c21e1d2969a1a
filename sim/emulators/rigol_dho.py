"""A Rigol DHO804, with its 12-bit converter."""

from labctl.sim.emulator import SERIAL_NUMBER
from labctl.sim.families.rigol_dialect import FORMAT, RigolEmulator
from labctl.sim.wire.scpi_grammar import command, number

OFFSET_REACH = {0.065: 1.0, 0.27: 8.0, 2.75: 20.0, 10.0: 100.0}  # up to each scale


class RigolDHO(RigolEmulator):
    identity = f"RIGOL TECHNOLOGIES,DHO804,{SERIAL_NUMBER},00.01.04"
    latency = 0.006
    scales = (5e-4, 10.0)
    steps_per_division, rails, converter_noise = 7500 / 16, (-2048, 2047), 2.5
    time_divisions = 10

    def _offset_reach(self, scale: float) -> float:
        return next(reach for largest, reach in OFFSET_REACH.items() if scale <= largest)

    def _depths(self) -> tuple[int, ...]:
        return (1000, 10_000, 100_000, 1_000_000)

    def _coding(self) -> tuple[float, int]:
        return (1 / 16, 128) if self.settings[FORMAT] == "BYTE" else (16, 32_768)

    def _text(self, volts: str) -> bytes:
        return volts.encode()

    @command("*OPC?")
    def operation_complete(self, _: str) -> str:
        """It answers at once, done or not."""
        return f"{self.armed_at is None:d}"

    @command(":ACQuire:MDEPth?")
    def depth(self, _: str) -> str:
        return f"{self._timebase()[1]:.4E}"

    @command(":WAVeform:POINts")
    def set_points(self, text: str) -> None:
        self.first, self.last = 1, int(self._limited(number(text), 1, self._timebase()[1]))

    @command(":WAVeform:PREamble?")
    def preamble(self, _: str) -> str:
        fields = super().preamble(_).split(",")
        return ",".join([*fields[:6], "0.000000E-12", *fields[7:]])


EMULATOR = RigolDHO
