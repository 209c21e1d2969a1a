"""A Rohde & Schwarz FSV-7 spectrum analyser behind a DC block.

The kind of filter and the sweep count are stored, and act as one sweep with the Gaussian filter.
"""

from typing import ClassVar

from labctl.sim.emulator import SERIAL_NUMBER
from labctl.sim.families.spectrum_analyser import SHARED, SpectrumAnalyser
from labctl.sim.wire.scpi_grammar import choice, command

MODE, DETECTOR = ":DISPlay[:WINDow[1]]:TRACe[1]:MODE", "[:SENSe][:WINDow[1]]:DETector[1][:FUNCtion]"
PREAMPLIFIER, TRANSDUCER = ":INPut:GAIN:STATe", "[:SENSe]:CORRection:TRANsducer[:STATe]"
SWEEP_TYPE, VIDEO_SCALE = "[:SENSe]:SWEep:TYPE", "[:SENSe]:BANDwidth:VIDeo:TYPE"
HEADROOM = 3.0  # dB above the reference level, which sets the gain before the converter
WIDEST_FFT = 30e3  # Hz of resolution bandwidth


class RohdeSchwarzFSV(SpectrumAnalyser):
    identity = f"Rohde&Schwarz,FSV-7,{SERIAL_NUMBER},3.70"
    no_error = '0,"No error"'
    inert: ClassVar = SHARED | {
        MODE: ("WRITe", "AVERage", "MAXHold", "MINHold", "VIEW"),
        DETECTOR: ("APEak", "POSitive", "NEGative", "SAMPle", "RMS", "AVERage"),
        PREAMPLIFIER: ("0", "1"),
        TRANSDUCER: ("0", "1"),
        SWEEP_TYPE: ("AUTO", "SWEep", "FFT"),
        VIDEO_SCALE: ("LINear", "LOGarithmic"),
        ":INSTrument[:SELect]": ("SANalyzer",),
        "[:SENSe]:BANDwidth[:RESolution]:TYPE": ("NORMal", "CFILter", "RRC", "P5"),
        "[:SENSe]:AVERage:TYPE": ("VIDeo", "LINear", "POWer"),
        "[:SENSe]:POWer:NCORrection": ("0", "1"),
        ":CALCulate:MATH:STATe": ("0", "1"),
        ":SYSTem:DISPlay:UPDate": ("0", "1"),
    }
    top_frequency, point_range, default_points = 7e9, (101, 32_001), 691
    bandwidth_steps, attenuator_step, overload_bit = (1, 2, 3, 5), 5, 4
    trace_mode, preamplifier, correction = MODE, PREAMPLIFIER, TRANSDUCER
    left_behind: ClassVar = {DETECTOR: "AVER", VIDEO_SCALE: "LOG", SWEEP_TYPE: "SWE"}

    def power_up(self) -> None:
        super().power_up()
        self.sweep_count = 0

    def _detector(self) -> tuple[str, str]:
        kinds = {"RMS": "power", "AVER": "volts", "SAMP": "sample", "NEG": "lowest"}
        scale = "log" if self.settings[VIDEO_SCALE] == "LOG" else "volts"
        return kinds.get(self.settings[DETECTOR], "highest"), scale

    def _by_fft(self) -> bool:
        kind = self.settings[SWEEP_TYPE]
        return kind == "FFT" or (kind == "AUTO" and self.bandwidth <= WIDEST_FFT)

    def _highest_level(self) -> float:
        return min(super()._highest_level(), self.reference + HEADROOM)

    @command("*OPT?")
    def options(self, _: str) -> str:
        return "B22"

    @command("[:SENSe]:SWEep:COUNt")
    def set_sweep_count(self, text: str) -> None:
        self.sweep_count = round(self._limited(text, 0, 32_767))

    @command("[:SENSe]:SWEep:COUNt?")
    def get_sweep_count(self, _: str) -> str:
        return str(self.sweep_count)

    @command(":INPut:ATTenuation")
    def set_attenuation(self, text: str) -> None:
        super().set_attenuation(text)

    @command(":INPut:ATTenuation?")
    def get_attenuation(self, _: str) -> str:
        return f"{self.attenuation:g}"

    @command(":STATus:QUEStionable:POWer:CONDition?")
    def power_condition(self, _: str) -> str:
        return str(self.condition)

    @command(":STATus:QUEStionable:POWer[:EVENt]?")
    def power_events(self, _: str) -> str:
        return self.overload_events()

    @command(":TRACe[1][:DATA]?")
    def trace(self, text: str) -> str | bytes:
        choice(text, "TRACE1")
        return self.encoded(self.levels(), "<")


EMULATOR = RohdeSchwarzFSV
