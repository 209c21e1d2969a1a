"""A Rigol DS1054Z, with its 8-bit converter."""

from labctl.sim.emulator import SERIAL_NUMBER
from labctl.sim.families.rigol_dialect import MODE, RigolEmulator
from labctl.sim.wire.scpi_grammar import command

DEPTHS = (12_000, 120_000, 1_200_000)  # with one channel on


class RigolDS1000Z(RigolEmulator):
    identity = f"RIGOL TECHNOLOGIES,DS1054Z,{SERIAL_NUMBER},00.04.04.SP4"
    latency, bytes_per_second = 0.006, 4e5
    scales = (1e-3, 10.0)
    steps_per_division, rails, converter_noise = 25, (-127, 128), 0.5
    time_divisions, longest_block = 12, 250_000

    def power_up(self) -> None:
        super().power_up()
        for channel in self.channels.values():
            channel.probe = 10.0

    def _offset_reach(self, scale: float) -> float:
        return 2.0 if scale < 0.5 else 100.0

    def _depths(self) -> tuple[int, ...]:
        shown = sum(channel.shown for channel in self.channels.values())
        return tuple(depth // (4 if shown > 2 else max(shown, 1)) for depth in DEPTHS)

    def _coding(self) -> tuple[float, int]:
        return 1, 127  # a WORD has an empty upper byte

    def _points(self) -> int:
        return self.screen_points if self.settings[MODE] == "RAW" else super()._points()

    @command(":ACQuire:MDEPth?")
    def depth(self, _: str) -> str:
        return str(self._timebase()[1])


EMULATOR = RigolDS1000Z
