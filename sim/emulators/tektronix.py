"""A Tektronix MSO44, with its 12-bit converter. With an MDO's identity it takes that series' commands."""

import math
from typing import ClassVar

import numpy as np

from labctl.sim.emulator import SERIAL_NUMBER
from labctl.sim.families.oscilloscope import Record, ScopeEmulator
from labctl.sim.wire.scpi_grammar import ScpiError, block, choice, command, number, switch

SOURCES = tuple(f"CH{n}" for n in range(1, 5))
ENCODING, WIDTH, HEADER, STOP_AFTER = ":DATa:ENCdg", ":DATa:WIDth", ":HEADer", ":ACQuire:STOPAfter"
RATES = np.outer(10.0 ** np.arange(9), (1.25, 2.5, 3.125, 6.25)).ravel()
MDO_SCALES = np.outer(10.0 ** np.arange(-9, 3), (1, 2, 4)).ravel()
MDO_LENGTHS = np.array([1000, 10_000, 100_000, 1_000_000, 5_000_000, 10_000_000])


class Tektronix(ScopeEmulator):
    identity = f"TEKTRONIX,MSO44,{SERIAL_NUMBER},CF:91.1CT FV:2.0.3.950"
    latency = 0.004
    scales, offset_sign = (5e-4, 10.0), 1
    steps_per_division, rails, converter_noise = 400, (-2047, 2047), 2.5
    rearm_seconds = 0.02
    inert: ClassVar = {
        HEADER: ("1", "0"),
        ENCODING: ("RIBinary", "SRIbinary"),
        WIDTH: ("1", "2"),
        STOP_AFTER: ("RUNSTop", "SEQuence"),
        ":ACQuire:MODe": ("SAMple", "HIRes"),
        ":HORizontal:DELay:MODe": ("0", "1"),
        ":HORizontal:POSition": ("50",),
        ":TRIGger:A:TYPe": ("EDGE",),
        ":TRIGger:A:EDGE:SLOpe": ("RISE", "FALL"),
        ":TRIGger:A:EDGE:COUPling": ("DC",),
        ":TRIGger:A:HOLDoff:TIMe": ("0",),
        ":TRIGger:A:MODe": ("AUTO", "NORMal"),
    }

    def power_up(self) -> None:
        super().power_up()
        self.rate, self.length, self.manual = 6.25e6, 10_000, False
        self.first, self.last = 1, 1000  # these do not follow the record's length
        self.announced: list[str] = []

    def respond(self, message: str) -> bytes:
        reply = super().respond(message)
        named = reply and self.settings[HEADER] == "1" and not message.startswith("*")
        return f":{message.strip(':?').upper()} ".encode() + reply if named else reply

    @command(":SYSTem:ERRor[:NEXT]?")
    def next_error(self, _: str) -> str:
        raise ScpiError(-113, "Undefined header")

    @command("*ESR?")
    def event_register(self, _: str) -> str:
        """Reading it makes the events available to ALLEv?."""
        self.announced, self.errors = self.errors, []
        return str(32 * bool(self.announced))

    @command(":ALLEv?")
    def events(self, _: str) -> str:
        events, self.announced = self.announced, []
        return ",".join(event.lstrip("-") for event in events) or '0,"No events to report - queue empty"'

    def _timebase(self) -> tuple[float, int]:
        return 1 / self.rate, self.length

    def _offset_reach(self, scale: float) -> float:
        return 1.0 if scale < 0.064 else 10.0 if scale < 1 else 100.0

    def _only(self, *, mso: bool) -> None:
        if (",MSO" in self.identity) != mso:
            raise ScpiError(-113, "Undefined header")

    @command(":CH#:SCAle")
    def set_scale(self, index: int, text: str) -> None:
        self._set_scale(index, number(text))

    @command(":CH#:SCAle?")
    def scale(self, index: int, _: str) -> str:
        return f"{self._channel(index).scale * self._channel(index).probe:.4E}"

    @command(":CH#:OFFSet")
    def set_offset(self, index: int, text: str) -> None:
        self._set_offset(index, number(text))

    @command(":CH#:OFFSet?")
    def offset(self, index: int, _: str) -> str:
        return f"{self._channel(index).middle * self._channel(index).probe:.6E}"

    @command(":CH#:COUPling")
    def set_coupling(self, index: int, text: str) -> None:
        self._channel(index).coupling = choice(text, "AC", "DC")

    @command(":CH#:COUPling?")
    def coupling(self, index: int, _: str) -> str:
        return self._channel(index).coupling

    @command(":CH#:POSition", ":CH#:BANdwidth")
    def accept_number(self, index: int, text: str) -> None:
        number(text)

    @command(":CH#:BANdwidth?")
    def bandwidth(self, index: int, _: str) -> str:
        return "20.0000E+6"

    @command(":CH#:PROBEFunc:EXTAtten")
    def set_attenuation(self, index: int, text: str) -> None:
        self._only(mso=True)
        self._channel(index).probe = self._limited(number(text), 0.01, 1000)

    @command(":CH#:PROBEFunc:EXTAtten?")
    def attenuation(self, index: int, _: str) -> str:
        self._only(mso=True)
        return f"{self._channel(index).probe:.4E}"

    @command(":CH#:PRObe:GAIN")
    def set_gain(self, index: int, text: str) -> None:
        self._only(mso=False)
        self._channel(index).probe = 1 / self._limited(number(text), 0.001, 100)

    @command(":DISplay:GLObal:CH#:STATE")
    def set_shown(self, index: int, text: str) -> None:
        self._only(mso=True)
        self._channel(index).shown = switch(text)

    @command(":DISplay:GLObal:CH#:STATE?", ":SELect:CH#?")
    def shown(self, index: int, _: str) -> str:
        return f"{self._channel(index).shown:d}"

    @command(":SELect:CH#")
    def select(self, index: int, text: str) -> None:
        self._only(mso=False)
        self._channel(index).shown = switch(text)

    @command(":HORizontal:MODE")
    def set_mode(self, text: str) -> None:
        self._only(mso=True)
        self.manual = choice(text, "AUTO", "MANual") == "MAN"

    @command(":HORizontal:MODE:SAMPLERate")
    def set_rate(self, text: str) -> None:
        self._only(mso=True)
        self.rate = float(RATES[np.abs(RATES - number(text)).argmin()])

    @command(":HORizontal:SAMPLERate?")
    def get_rate(self, _: str) -> str:
        return f"{self.rate:.6E}"

    @command(":HORizontal:RECOrdlength")
    def set_length(self, text: str) -> None:
        if ",MSO" not in self.identity:
            length = int(MDO_LENGTHS[np.abs(MDO_LENGTHS - number(text)).argmin()])
            self.rate, self.length = self.rate * length / self.length, length
        elif self.manual:
            self.length = int(self._limited(number(text), 1000, 10_000_000))

    @command(":HORizontal:RECOrdlength?")
    def get_length(self, _: str) -> str:
        return str(self.length)

    @command(":HORizontal:SCAle")
    def set_time_scale(self, text: str) -> None:
        self.rate = self.length / 10 / float(MDO_SCALES[np.abs(MDO_SCALES - number(text)).argmin()])

    @command(":HORizontal:SCAle?")
    def time_scale(self, _: str) -> str:
        return f"{self.length / self.rate / 10:.6E}"

    @command(":TRIGger:A:EDGE:SOUrce")
    def set_trigger_source(self, text: str) -> None:
        self.trigger_source = int(choice(text, *SOURCES)[-1])

    @command(":TRIGger:A:EDGE:SOUrce?")
    def get_trigger_source(self, _: str) -> str:
        return f"CH{self.trigger_source}"

    @command(":TRIGger:A:LEVel:CH#")
    def set_trigger_level(self, index: int, text: str) -> None:
        self.trigger_level = number(text)

    @command(":TRIGger:A:LEVel:CH#?")
    def get_trigger_level(self, index: int, _: str) -> str:
        return f"{self.trigger_level:.4E}"

    @command(":ACQuire:STATE")
    def set_acquiring(self, text: str) -> None:
        if choice(text, "0", "OFF", "STOP", "1", "ON", "RUN") in ("0", "OFF", "STOP"):
            self._stop()
        elif self.settings[STOP_AFTER] == "SEQ":
            self._arm()
        else:
            self._run()

    @command(":TRIGger")
    def force(self, text: str) -> None:
        choice(text, "FORCe")
        self._force()

    @command(":TRIGger:STATE?")
    def status(self, _: str) -> str:
        if not self.running:
            return "SAVE"
        if self.armed_at is not None:
            return "READY" if self.armed else "ARMED"
        return "AUTO" if self.running_until == math.inf else "TRIGGER"

    @command(":DATa:SOUrce")
    def set_source(self, text: str) -> None:
        self.source = int(choice(text, *SOURCES)[-1])

    @command(":DATa:STARt")
    def set_first(self, text: str) -> None:
        self.first = int(max(number(text), 1))

    @command(":DATa:STOP")
    def set_last(self, text: str) -> None:
        self.last = int(max(number(text), 1))

    def _record(self) -> Record:
        if self.running or self.source not in self.records:
            raise ScpiError(-2244, "Source waveform is not active")
        return self.records[self.source]

    @property
    def _codes_per_step(self) -> float:
        return 16 if self.settings[WIDTH] == "2" else 1 / 16

    @command(":WFMOutpre:NR_Pt?")
    def points(self, _: str) -> str:
        return str(len(self._record().steps[self.first - 1 : self.last]))

    @command(":WFMOutpre:XINcr?")
    def interval(self, _: str) -> str:
        return f"{self._record().interval:.6E}"

    @command(":WFMOutpre:PT_Off?")
    def trigger_index(self, _: str) -> str:
        return str(len(self._record().steps) // 2 - self.first + 1)

    @command(":WFMOutpre:XZEro?", ":WFMOutpre:YOFf?")
    def zero(self, _: str) -> str:
        return "0.0E+0"

    @command(":WFMOutpre:YMUlt?")
    def volts_per_code(self, _: str) -> str:
        return f"{self._record().step / self._codes_per_step:.6E}"

    @command(":WFMOutpre:YZEro?")
    def origin(self, _: str) -> str:
        return f"{self._record().middle:.6E}"

    @command(":CURVe?")
    def data(self, _: str) -> bytes:
        steps = self._sent(self._record().steps[self.first - 1 : self.last])
        layout = f"{'<' if self.settings[ENCODING] == 'SRI' else '>'}i{self.settings[WIDTH]}"
        data = np.floor(steps * self._codes_per_step).astype(layout).tobytes()
        return block(data, len(str(len(data))))


EMULATOR = Tektronix
