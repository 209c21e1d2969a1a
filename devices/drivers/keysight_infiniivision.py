"""Keysight InfiniiVision oscilloscopes (1000 X to 6000 X)."""

import re

import numpy as np

from labctl.devices import replies, scpi
from labctl.devices.roles.scope import Preamble, Scope, Waveform
from labctl.devices.wire.link import LinkError

RUNNING = 8  # bit of the operation register
POLL_SECONDS = 0.045  # faster polling slows the scope down
FIRST_REPLY = 5  # timeouts: a DSO-X 2000 is silent for 10 s after each new connection
WORD_FORMAT = 1
HOLE, CLIPPED_LOW, CLIPPED_HIGH = 0, 0x0100, 0xFF00
TRIGGER_LEVEL = 0.7  # screens above the middle, so that only a forced trigger, whose time is known, fires


class KeysightInfiniiVision(Scope):
    models = r"^(Keysight|Agilent)[^,]*,(DSO|MSO|EDU)-?X ?[1-6]\d{3}"
    channels = 4

    def _identify(self) -> str:
        known = self.identity.get()
        slow = not known or re.search(r"X ?[23]\d{3}A", known)
        self.link.write("*IDN?")
        reply = self.link.read(timeout=self.link.timeout * (FIRST_REPLY if slow else 1))
        return ",".join(replies.fields(reply, 4))

    def _set_up(self, duration: float, samples: int) -> None:
        # First, since a running scope would set the arm register again after it has been cleared.
        replies.boolean(self.link.query(":STOP;*OPC?"))
        channel = f":CHAN{self.channel}"
        commands = [
            *(f"{channel}:{setting}" for setting in ("DISP 1", "COUP DC", "PROB 1", "INV 0", "BWL 1")),
            f":TIM:MODE MAIN;:TIM:REF CENT;:TIM:POS 0;:TIM:RANG {duration:.6e}",
            f":TRIG:MODE EDGE;:TRIG:EDGE:SOUR CHAN{self.channel}",
            ":ACQ:TYPE HRES",  # averages between samples, so that less noise folds down to the beat
            f":WAV:SOUR CHAN{self.channel};:WAV:FORM WORD;:WAV:UNS 1;:WAV:BYT LSBF",
            f":WAV:POIN:MODE MAX;:WAV:POIN {samples}",
        ]
        scpi.command(self.link, ";".join(commands))

    def _write_range(self, span: float, middle: float) -> tuple[float, float]:
        channel = f":CHAN{self.channel}"
        reply = self.link.query(
            f"{channel}:RANG {span:.4e};{channel}:OFFS {middle:.6e};"
            f":TRIG:EDGE:LEV {middle + TRIGGER_LEVEL * span:.6e};"
            f"*CLS;{channel}:RANG?;{channel}:OFFS?"  # a value that the scope limited is queued as an error
        )
        actual_span, actual_middle = map(replies.number, replies.fields(reply, 2, ";"))
        return actual_span, actual_middle

    def _acquire(self, duration: float) -> Waveform:
        self.link.write(":SING")
        self.sleep(duration / 2)  # the trigger is at the middle of the record
        self._wait(lambda: replies.boolean(self.link.query(":AER?")), "arm", duration, POLL_SECONDS)
        before = self.clock.now()
        replies.boolean(self.link.query(":TRIG:FORC;:AER?"))  # the reply shows by when it has acted
        triggered = (before + self.clock.now()) / 2
        self.sleep(duration / 2)
        self._wait(lambda: not self._is_running(), "finish its record", duration, POLL_SECONDS)

        error, _, described = self.link.query(":SYST:ERR?;:WAV:PRE?").rpartition(";")
        if replies.integer((error or described).partition(",")[0]):
            raise LinkError(f"reports {error or described}")
        if described == "+0":  # a DSO-X 2000's first answer after a record
            described = self.link.query(":WAV:PRE?")
        preamble = Preamble.parse(described)
        data = scpi.query_block(self.link, ":WAV:DATA?")
        if preamble.format != WORD_FORMAT or not data or len(data) != 2 * preamble.points:
            raise LinkError(
                f"sent {len(data)} bytes for {preamble.points:g} samples in format {preamble.format:g}"
            )
        self._check_scaling(preamble)
        codes = np.frombuffer(data, "<u2")
        if codes.min() == HOLE:
            raise LinkError("the waveform has holes")
        clipped = bool(codes.min() <= CLIPPED_LOW or codes.max() >= CLIPPED_HIGH)
        volts = (codes - preamble.reference) * preamble.volts_per_code + preamble.origin
        return Waveform(volts, preamble.interval, clipped, triggered)

    def _is_running(self) -> bool:
        return bool(replies.integer(self.link.query(":OPER:COND?")) & RUNNING)


DRIVERS = [KeysightInfiniiVision]
