"""A Rigol DHO804, with its 12-bit converter."""

from labctl.sim.emulator import SERIAL_NUMBER
from labctl.sim.families.rigol_dialect import FORMAT, RigolEmulator
from labctl.sim.wire.scpi_grammar import command, number, switch

OFFSET_REACH = {0.065: 1.0, 0.27: 8.0, 2.75: 20.0, 10.0: 100.0}  # up to each scale
# From 125 kSa/s up, these are the only rates, so the memory spans up to 20 divisions.
FAST_RATES = (125e3, 250e3, 625e3, 1.25e6, 2.5e6, 6.25e6, 12.5e6, 31.25e6, 62.5e6, 156.25e6, 312.5e6, 625e6)
ROLL_SCALE = 0.05  # seconds a division


class RigolDHO(RigolEmulator):
    identity = f"RIGOL TECHNOLOGIES,DHO804,{SERIAL_NUMBER},00.01.04"
    latency = 0.006
    scales = (5e-4, 10.0)
    steps_per_division, rails, converter_noise = 7500 / 16, (-2048, 2047), 2.5
    time_divisions = 10

    def power_up(self) -> None:
        super().power_up()
        self.may_roll = True

    def _timebase(self) -> tuple[float, int]:
        interval, depth = super()._timebase()
        rates = [rate for rate in FAST_RATES if rate * interval <= 1]
        return 1 / rates[-1] if rates else interval, depth

    def _arm(self) -> bool:
        """A rolling scope knows no trigger."""
        return not (self.may_roll and self.time_scale >= ROLL_SCALE * 0.999) and super()._arm()

    @command(":TIMebase:ROLL")
    def set_roll(self, text: str) -> None:
        self.may_roll = switch(text)

    def _offset_reach(self, scale: float) -> float:
        return next(reach for largest, reach in OFFSET_REACH.items() if scale <= largest)

    def _depths(self) -> tuple[int, ...]:
        return (1000, 10_000, 100_000, 1_000_000, 10_000_000)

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
