"""Tektronix oscilloscopes: MSO 2, 4, 5 and 6 Series, MDO3, MDO3000, MDO4000 and TBS2000."""

import math
import re

import numpy as np

from labctl.analysis.errors import InstrumentError
from labctl.devices import replies, scpi
from labctl.devices.families.single_shot import (
    DIVISIONS,
    RANGE_SECONDS,
    TRIGGER_LEVEL,
    Record,
    SingleShotScope,
    around_trigger,
    knob_step,
)
from labctl.devices.wire.link import LinkError

ERRORS = 0b0011_1100  # bits of the event register: query, device, execution and command errors
LENGTHS = (1000, 10_000, 100_000, 1_000_000, 10_000_000)
LONGEST_RECORD = 20_000_000
END_CODE = 127 * 256


class Tektronix(SingleShotScope):
    models = r"^Tektronix,(MSO[2456][2468](?!\d)|MDO3[24](?!\d)|MDO[34]\d{3}|TBS2\d{3})"
    channels = 8
    span_range = (8e-3, 80.0)
    most_samples = 400_000
    arm, force, status = "ACQ:STATE 1", "TRIG FORC", "TRIG:STATE?"
    armed_states, stopped_states = ("READY", "REA"), ("SAVE", "SAV")
    other_states = ("ARMED", "ARM", "AUTO", "TRIGGER", "TRIG")
    _length = 0

    def _identify(self) -> str:
        try:
            return scpi.identify(self.link)
        except LinkError as error:
            if self.identity.get():
                raise
            raise LinkError(f'{error} (its socket server needs the protocol "None")') from error

    def _inputs(self) -> int:
        model = re.match(r"[^,]*,[A-Z]+\d*(\d)", self.identity.get(), re.IGNORECASE)
        return int(model[1]) if model else self.channels

    def _set_up(self, duration: float, samples: int) -> None:
        channel, is_mso = f"CH{self.channel}", ",MSO" in self.identity.get().upper()
        # Not every model and firmware has these, so their errors are dropped.
        self._send("HEAD 0", "ACQ:STATE 0", f"{channel}:INV 0", f"{channel}:BAN 20E6", "*CLS")
        if is_mso:
            self._send(f"DIS:GLO:{channel}:STATE 1", f"{channel}:PROBEF:EXTA 1", "HOR:MODE MAN")
        else:
            self._send(f"SEL:{channel} 1", f"{channel}:PRO:GAIN 1")
        self._send(
            f"{channel}:COUP DC",
            f"{channel}:POS 0",
            "HOR:DEL:MOD 0",
            "HOR:POS 50",
            "TRIG:A:TYP EDGE",
            "TRIG:A:MOD NORM",  # which also keeps a slow timebase from rolling
            f"TRIG:A:EDGE:SOU {channel}",
            "ACQ:MOD HIR",  # averages between samples, so that less noise folds down to the beat
            "ACQ:STOPA SEQ",
            f"DAT:SOU {channel}",
            "DAT:ENC SRI",
            "DAT:WID 2",
        )
        if errors := self._errors():
            raise InstrumentError(f"refused its set-up: {errors}. Check {self.key('driver')}.")
        (self._set_rate_and_length if is_mso else self._set_length_and_scale)(duration, samples)
        self._length = replies.integer(self._ask("HOR:RECO?"))
        if not 0 < self._length <= LONGEST_RECORD:
            raise LinkError(f"gives a record length of {self._length}")
        self._send("*CLS")  # a value that the scope rounded may be queued as an event

    def _set_rate_and_length(self, duration: float, samples: int) -> None:
        for factor in (1, 1.5, 2.5):  # it rounds to a rate of its own, perhaps a lower one
            self._send(f"HOR:MODE:SAMPLER {factor * samples / duration:.6e}")
            if (rate := replies.number(self._ask("HOR:SAMPLER?"))) * duration >= 0.99 * samples:
                break
        self._send(f"HOR:RECO {math.ceil(min(max(rate * duration, LENGTHS[0]), LENGTHS[-1]))}")

    def _set_length_and_scale(self, duration: float, samples: int) -> None:
        for length in [length for length in LENGTHS if length >= samples][:2]:
            self._send(f"HOR:RECO {length}")
            for factor in (1, 1.5, 2.5):
                self._send(f"HOR:SCA {factor * duration / 10:.6e}")
                if replies.number(self._ask("HOR:SCA?")) * 10 >= 0.999 * duration:
                    break
            if self._is_fast_enough("HOR:SAMPLER?", duration, samples):
                return

    def _write_range(self, span: float, middle: float) -> tuple[float, float]:
        channel = f"CH{self.channel}"
        self._send(f"{channel}:SCA {knob_step(span / DIVISIONS):.1e}", f"{channel}:OFFS {middle:.6e}")
        scale, middle = (replies.number(self._ask(f"{channel}:{name}?")) for name in ("SCA", "OFFS"))
        self._send(f"TRIG:A:LEV:{channel} {middle + TRIGGER_LEVEL * scale:.6e}", "*CLS")
        self.sleep(RANGE_SECONDS)
        return DIVISIONS * scale, middle

    def _read_record(self, duration: float) -> Record:
        reply = self._ask("WFMO:XIN?;YMU?;YOF?;YZE?;:HOR:RECO?")
        interval, volts_per_code, reference, origin, length = map(
            replies.number, replies.fields(reply, 5, ";")
        )
        self._check_scale(interval, volts_per_code, origin - reference * volts_per_code)
        if length != self._length:
            raise LinkError("its settings were changed")
        samples = around_trigger(self._length, duration, interval)
        self._send(f"DAT:STAR {samples.start + 1}", f"DAT:STOP {samples.stop}")
        data = scpi.query_block(self.link, "CURV?")
        if errors := self._errors():
            raise LinkError(f"reports {errors}")
        if len(data) != 2 * len(samples):
            raise LinkError(f"sent {len(data)} bytes for {len(samples)} samples")
        codes = np.frombuffer(data, "<i2").astype(np.float64)
        return Record(
            (codes - reference) * volts_per_code + origin, interval, np.abs(codes).max() >= END_CODE
        )

    def _errors(self) -> str:
        return self._ask("ALLEV?") if replies.integer(self._ask("*ESR?")) & ERRORS else ""


DRIVERS = [Tektronix]
