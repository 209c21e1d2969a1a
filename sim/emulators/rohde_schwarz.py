"""A Rohde & Schwarz generator with the 12.75 GHz option. `model` says which."""

import re
from typing import ClassVar

from labctl.sim.emulator import SERIAL_NUMBER
from labctl.sim.families.signal_generator import ScpiGenerator
from labctl.sim.wire.scpi_grammar import ScpiError, choice, command, number

MODELS = {
    "SMB100A": ("1406.6000k02", "3.1.19.15-3.20.390.24"),
    "SMA100B": ("1419.8888K02", "5.00.122.24 SP1"),
    "SGS100A": ("1416.0505k02", "4.2.76.0-4.30.046.295"),
    "SMB100B": ("1422.1000K02", "5.00.122.24"),
    "SMF100A": ("1167.0000k02", "3.1.19.15"),
    "SMBV100B": ("1423.1003K02", "5.30.047.20"),
    "SMW200A": ("1412.0000K02", "5.30.047.20"),
}
# The headers that each model lacks. The SGS100A has no sweeps, and is taken to lack units and a multiplier.
_LACKS = {
    "SMB100A": r"\bIQ:|ERR(OR)?:STAT",
    "SMA100B": r"\bIQ:|:SERR",
    "SGS100A": r"(FREQ(UENCY)?|POW(ER)?):MODE|\bMOD(ULATION)?\b|ERR(OR)?:STAT|UNIT|MULT",
    "SMB100B": r"\bIQ:|:SERR",
    "SMF100A": r"\bIQ:|ERR(OR)?:STAT",
    "SMBV100B": r":SERR",
    "SMW200A": r":SERR",
}
_FIRST_PATH = re.compile(r"\b(SOUR(?:CE)?|OUTP(?:UT)?)1", re.IGNORECASE)
UNLOCKED = (50, "Extern reference out of range or disconnected")
UNLEVELLED = (110, "Output unleveled")


class RohdeSchwarz(ScpiGenerator):
    model = "SMB100A"
    no_error = '0,"No error"'
    frequencies = (1e6, 12.75e9)
    levels = (-120.0, 25.0)
    number_format = ".14g"
    inert: ClassVar = {
        "[:SOURce]:FREQuency:MODE": ("CW", "FIXed", "SWEep", "LIST"),
        "[:SOURce]:POWer:MODE": ("CW", "FIXed", "SWEep"),
        "[:SOURce]:MODulation[:ALL][:STATe]": ("0", "1"),
        "[:SOURce]:PULM:STATe": ("0", "1"),
        "[:SOURce]:IQ:STATe": ("0", "1"),
    }

    def respond(self, message: str) -> bytes:
        if lacking := re.search(_LACKS[self.model], message, re.IGNORECASE):
            # The rest of the line is dropped.
            message = f"{message[: lacking.start()].rpartition(';')[0]};:UNDEFINED"
        return super().respond(_FIRST_PATH.sub(r"\1", message))

    def inject_unlock(self, role: str) -> None:
        super().inject_unlock(role)
        self.queue_error(*UNLOCKED)  # once, however long it lasts

    def out_of_range(self, value: float, limits: tuple[float, float]) -> float:
        raise ScpiError(-222, "Data out of range")

    @command("*IDN?")
    def identify(self, _: str) -> str:
        part, firmware = MODELS[self.model]
        return f"Rohde&Schwarz,{self.model},{part}/{SERIAL_NUMBER},{firmware}"

    @command("*OPT?")
    def options(self, _: str) -> str:
        return f"{self.model[:3]}-B112"

    @command("[:SOURce]:POWer:LIMit[:AMPLitude]")
    def set_limit(self, text: str) -> None:
        self.cap = number(text)
        self.radiate(self.level)

    @command("[:SOURce]:POWer:LIMit[:AMPLitude]?")
    def tell_limit(self, _: str) -> str:
        return format(min(self.cap, 30.0), self.number_format)

    @command("[:SOURce]:ROSCillator:SOURce")
    def set_reference(self, text: str) -> None:
        self.generator.external_reference = choice(text, "INTernal", "EXTernal") == "EXT"

    @command(":SYSTem:SERRor?", ":SYSTem:ERRor:STATic?")
    def static_errors(self, _: str) -> str:
        present = [UNLOCKED] * self.unlocked + [UNLEVELLED] * (self.unlevelled and self.generator.on)
        return ",".join(f'{code},"{text}"' for code, text in present) or self.no_error


EMULATOR = RohdeSchwarz
