"""A Keysight N9030B signal analyser in its swept spectrum measurement, behind a DC block.

The filter's shape and the kind of bandwidth are stored, and act as the Gaussian's 3 dB width.
"""

import math
from typing import ClassVar

import numpy as np

from labctl.sim.emulator import SERIAL_NUMBER
from labctl.sim.families.spectrum_analyser import SHARED, SpectrumAnalyser
from labctl.sim.wire.scpi_grammar import choice, command, number, switch

MODE, DETECTOR, SCALE = ":TRACe[1]:TYPE", "[:SENSe]:DETector:TRACe[1]", "[:SENSe]:AVERage:TYPE"
PREAMPLIFIER, CORRECTION = "[:SENSe]:POWer[:RF]:GAIN[:STATe]", "[:SENSe]:CORRection:CSET:ALL[:STATe]"
BYTE_ORDER, ALIGNING = ":FORMat:BORDer", ":CALibration:AUTO"
ALIGNMENT_SECONDS, ALIGNMENT_EVERY = 4.0, 600.0
WIDEST_FFT = 210.0  # Hz of resolution bandwidth


class KeysightXSeries(SpectrumAnalyser):
    identity = f"Keysight Technologies,N9030B,{SERIAL_NUMBER},A.33.03"
    faults: ClassVar = (*SpectrumAnalyser.faults, "align")
    inert: ClassVar = SHARED | {
        MODE: ("WRITe", "AVERage", "MAXHold", "MINHold"),
        DETECTOR: ("NORMal", "AVERage", "POSitive", "SAMPle", "NEGative"),
        SCALE: ("LOG", "RMS", "SCALar"),
        PREAMPLIFIER: ("0", "1"),
        CORRECTION: ("0", "1"),
        BYTE_ORDER: ("NORMal", "SWAPped"),
        ALIGNING: ("ON", "LIGHt", "PARTial", "OFF"),
        ":INSTrument[:SELect]": ("SA",),
        "[:SENSe]:BANDwidth:SHAPe": ("GAUSsian", "FLATtop"),
        "[:SENSe]:BANDwidth:TYPE": ("DB3", "DB6", "IMPulse", "NOISe"),
        "[:SENSe]:POWer[:RF]:GAIN:BAND": ("LOW", "FULL"),
    }
    top_frequency, point_range, default_points = 26.5e9, (1, 100_001), 1001
    bandwidth_steps = tuple(n / 10 for n in (10, 11, 12, 13, 15, 16, 18, 20, 22, 24, 27, 30, 33, 36, 39, 43))
    bandwidth_steps += (4.7, 5.1, 5.6, 6.2, 6.8, 7.5, 8.2, 9.1)
    attenuator_step, overload_bit = 2, 16
    trace_mode, preamplifier, correction = MODE, PREAMPLIFIER, CORRECTION
    left_behind: ClassVar = {DETECTOR: "POS", SCALE: "LOG", BYTE_ORDER: "NORM"}

    def power_up(self) -> None:
        super().power_up()
        self.outside_gain, self.sweep_type = 0.0, ""
        self.alignment_due, self.aligned_at = self.bench.clock.now() + ALIGNMENT_EVERY, -math.inf

    def inject_meddle(self, role: str) -> None:
        super().inject_meddle(role)
        self.outside_gain = 12.0

    def inject_align(self, role: str) -> None:
        self.alignment_due = -math.inf

    def _held_up(self) -> float:
        now = self.bench.clock.now()
        if now >= self.alignment_due and self.settings[ALIGNING] in ("ON", "LIGH"):
            self.aligned_at, self.alignment_due = now + ALIGNMENT_SECONDS, now + ALIGNMENT_EVERY
        return max(self.aligned_at - now, 0)

    def _detector(self) -> tuple[str, str]:
        scale = {"LOG": "log", "RMS": "power", "SCAL": "volts"}[self.settings[SCALE]]
        kinds = {"AVER": scale, "SAMP": "sample", "NEG": "lowest"}
        return kinds.get(self.settings[DETECTOR], "highest"), scale

    def _by_fft(self) -> bool:
        return self.sweep_type == "FFT" if self.sweep_type else self.bandwidth <= WIDEST_FFT

    def _added_decibels(self) -> float:
        return super()._added_decibels() - self.outside_gain

    @command("*OPT?")
    def options(self, _: str) -> str:
        return '"526,P26"'

    @command(":INSTrument:CATalog?")
    def modes(self, _: str) -> str:
        return '"SA 1"'

    @command(":CONFigure?")
    def measurement(self, _: str) -> str:
        return "SAN"

    @command(":CONFigure:CATalog?")
    def measurements(self, _: str) -> str:
        return '"SAN"'

    @command(":CONFigure:SANalyzer[:NDEFault]")
    def select_measurement(self, _: str) -> None:
        """It is the only one. A real analyser also presets it, on which a driver should not rely."""

    @command("[:SENSe]:SWEep:TYPE")
    def set_sweep_type(self, text: str) -> None:
        self.sweep_type = choice(text, "SWEep", "FFT")

    @command("[:SENSe]:SWEep:TYPE?")
    def get_sweep_type(self, _: str) -> str:
        return "FFT" if self._by_fft() else "SWE"

    @command("[:SENSe]:SWEep:TYPE:AUTO")
    def set_automatic_type(self, text: str) -> None:
        self.sweep_type = "" if switch(text) else self.get_sweep_type("")

    @command("[:SENSe]:SWEep:TYPE:AUTO?")
    def get_automatic_type(self, _: str) -> str:
        return f"{not self.sweep_type:d}"

    @command("[:SENSe]:POWer[:RF]:ATTenuation")
    def set_attenuation(self, text: str) -> None:
        super().set_attenuation(text)

    @command("[:SENSe]:POWer[:RF]:ATTenuation?")
    def get_attenuation(self, _: str) -> str:
        return f"{self.attenuation:g}"

    @command("[:SENSe]:CORRection:SA[:RF]:GAIN")
    def set_outside_gain(self, text: str) -> None:
        self.outside_gain = number(text)

    @command("[:SENSe]:CORRection:SA[:RF]:GAIN?")
    def get_outside_gain(self, _: str) -> str:
        return f"{self.outside_gain:.9E}"

    @command(":STATus:OPERation:CONDition?")
    def operation(self, _: str) -> str:
        now = self.bench.clock.now()
        return str(1 if now < self.aligned_at else 8 * (now < self.busy_until))

    @command(":STATus:QUEStionable:INTegrity:CONDition?")
    def integrity(self, _: str) -> str:
        return str(self.condition)

    @command(":STATus:QUEStionable:INTegrity[:EVENt]?")
    def integrity_events(self, _: str) -> str:
        return self.overload_events()

    @property
    def _byte_order(self) -> str:
        return "<" if self.settings[BYTE_ORDER] == "SWAP" else ">"

    @command(":TRACe[:DATA]?")
    def trace(self, text: str) -> str | bytes:
        choice(text, "TRACE1")
        return self.encoded(self.levels(), self._byte_order)

    @command(":FETCh:SANalyzer[1]?")
    def fetch(self, _: str) -> str | bytes:
        levels = self.levels()
        middle, half = self.centre + self.frequency_offset, self.span / 2
        first, last = (middle - half, middle + half) if half else (0.0, self.seconds)
        across = np.linspace(first, last, len(levels))
        return self.encoded(np.column_stack([across, levels]).ravel(), self._byte_order)

    @command(":READ:SANalyzer[1]?")
    def read(self, _: str) -> str | bytes:
        self.start("")
        self.finish("")
        return self.fetch("")


EMULATOR = KeysightXSeries
