"""What SCPI spectrum analysers share: guarding the input, the set-up, and one checked sweep."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.errors import InputError, InstrumentError
from labctl.devices import replies, scpi
from labctl.devices.roles.digitizer import Digitizer
from labctl.devices.wire.link import LinkError

log = logging.getLogger("labctl")

NOISE_BANDWIDTH = 1.065  # of a Gaussian filter, over its 3 dB width
SETTLING = 2  # the filter's whole memory, over its noise bandwidth's inverse
POINTS = 201
ATTENUATIONS = range(0, 41, 10)  # dB; the steps that every model has
MIXER_LEVEL = -10  # dBm at the reference level
PEAK_VOLTS_SQUARED = 0.1  # of 0 dBm in 50 ohm
COMPLETE, ERRORS, POWER_ON = 0x01, 0x3C, 0x80  # bits of *ESR?
POLL_SECONDS, SLOW_POLL_SECONDS, LONGEST_ALIGNMENT, LONGEST_SWEEP = 0.003, 0.25, 120.0, 3600.0
# The sample detector with a wide video filter averages nothing, so no scale of averaging can bias it.
SHARED = {":INIT:CONT": "0", ":TRIG:SOUR": "IMM", ":UNIT:POW": "DBM", ":FREQ:OFFS": "0", ":BAND:VID": "3e6"}
SHARED |= {":DISP:WIND:TRAC:Y:RLEV:OFFS": "0"}


@dataclass(frozen=True)
class Trace:
    powers: NDArray[np.float64]  # squared peak volts
    time: float  # about the middle of the sweep


class SweptAnalyser(Digitizer):
    preamble: ClassVar[str]  # selects the spectrum mode, and little-endian 32-bit traces
    fixed: ClassVar[Mapping[str, str]]  # read back after every sweep
    extras: ClassVar[tuple[str, ...]]  # commands that a model may lack, along with what they switch off
    attenuator: ClassVar[str]
    overload_register: ClassVar[str]
    overload_bits: ClassVar[int]

    def __init__(self, address: str, **kwargs: Any) -> None:
        super().__init__(address, **kwargs)
        if not self.dc_block:
            raise InputError(
                f"{self.key('dc_block')}: not declared. The detector's DC level can destroy a spectrum "
                "analyser's input, which stands as little as 0.2 V. Buy a coaxial DC block for 50 ohm that "
                "passes the beat (1 uF or more, or rated from 10 kHz or lower), and fit it to the analyser's "
                "input before you connect the detector. Then put `dc_block = true` under "
                f"[instruments.{self.name}]."
            )
        if self.options["attenuation"] not in ATTENUATIONS:
            raise InputError(
                f"{self.key('options.attenuation')}: {self.options['attenuation']} dB is no step of the "
                "attenuator. Give 0, 10, 20, 30 or 40."
            )
        self._settings: dict[str, str] = {}  # empty until it is set up, and after any failure
        self._last_trace = b""
        self._dc_coupled = self._overloaded = self._advised = False

    def stage(self) -> list[object]:
        self._settings, self._advised = {}, False
        return list(super().stage())

    def close(self) -> None:
        """Leave the input AC coupled, since the next user may take the DC block away."""
        self._worker.close()
        with self.link.lock:
            if self._dc_coupled:
                self._settings, self._dc_coupled = {}, False
                try:
                    if not self.link.is_open:
                        self.link.open()
                    replies.boolean(self.link.query(":ABOR;:INP:COUP AC;*OPC?"))
                except LinkError as error:
                    log.warning(f"{self.name}: {error}, so it may still be DC coupled. Keep the DC block on.")
        super().close()

    def _identify(self) -> str:
        return scpi.identify(self.link)

    def _set_up(self) -> dict[str, str]:
        # *OPC? would wait for a sweep that an earlier user started, or for a trigger that never comes.
        self.link.write(":INIT:CONT 0;:ABOR")
        attenuation = self.options["attenuation"]
        settings = {**SHARED, **self.fixed, self.attenuator: str(attenuation)}
        settings[":DISP:WIND:TRAC:Y:RLEV"] = str(attenuation + MIXER_LEVEL)
        self._require(f"{self.preamble};:INIT:CONT 0;:ABOR")
        for command in self.extras:
            self._offer(command)
        self._require(f":FREQ:SPAN 0;{_joined(settings)}")
        # AC coupling cuts off the beat. Models without the switch pass their whole range.
        self._dc_coupled = True  # even if the reply is lost
        self._dc_coupled = self._offer(":INP:COUP DC")
        self.link.write("*CLS")  # a refusal stays in *ESR?
        return settings | ({":INP:COUP": "DC"} if self._dc_coupled else {})

    def _require(self, commands: str) -> None:
        if refusals := self._refusals(commands):
            raise InstrumentError(f"refused {commands}: {refusals}. Check the model and its options.")

    def _offer(self, command: str) -> bool:
        return not self._refusals(command)

    def _refusals(self, commands: str) -> str:
        # A refused command may take the rest of its message with it, so the query goes alone.
        self.link.write(f"*CLS;{commands}")
        replies.boolean(self.link.query("*OPC?"))
        errors = scpi.drain_errors(self.link)
        if trouble := [error for error in errors if not error.startswith(("-1", "-2"))]:
            raise LinkError(f"reports {'; '.join(trouble)}")  # its own, and no answer to the command
        return "; ".join(errors)

    def _zero_span(self, frequency: float, bandwidth: float, samples: int = 0) -> Trace:
        """The settled part of a trace with about so many independent `samples`; with 0, its last point."""
        seconds = (SETTLING + samples) / (NOISE_BANDWIDTH * bandwidth)
        trace = self.attempt(lambda: self._sweep(frequency, 0.0, bandwidth, POINTS, seconds))
        return Trace(trace.powers[math.ceil((POINTS - 1) * SETTLING / (SETTLING + samples)) :], trace.time)

    def _swept(self, centre: float, span: float, bandwidth: float, points: int) -> Trace:
        return self.attempt(lambda: self._sweep(centre, span, bandwidth, points, None))

    def _sweep(self, centre: float, span: float, width: float, points: int, seconds: float | None) -> Trace:
        settings, self._settings = self._settings or self._set_up(), {}
        asked = {":FREQ:CENT": f"{centre:.3f}", ":FREQ:SPAN": f"{span:.3f}"}
        asked |= {":BAND:RES": f"{width:g}", ":SWE:POIN": str(points)}
        timing = f":SWE:TIME {seconds:.3g}" if seconds else ":SWE:TIME:AUTO 1"
        # A wide span would keep the centre from coming down. *OPC? would block, and could not be cancelled.
        start = f":FREQ:SPAN 0;{_joined(asked)};{timing};:SWE:TIME?;:INIT:IMM;*OPC"
        duration = replies.number(self.link.query(start))
        if not (0.9 * seconds < duration < 2 * seconds + 0.01 if seconds else 0 < duration < LONGEST_SWEEP):
            raise LinkError(f"would sweep for {duration:g} s")
        ended = self._wait_for_sweep(duration)
        overloaded = self._check_state(settings | asked, width)
        powers = self._read_trace(points)
        self._settings = settings
        if overloaded:
            self._note_overload()
        return Trace(powers, ended - duration / 2)

    def _wait_for_sweep(self, duration: float) -> float:
        """Returns the time at which it was seen to have ended."""

        def done() -> bool:
            self._watch_if_due()
            events = replies.integer(self.link.query("*ESR?"))
            if events & (ERRORS | POWER_ON):
                raise LinkError(f"reports {'; '.join(scpi.drain_errors(self.link)) or 'a restart'}")
            return bool(events & COMPLETE)

        self.sleep(duration + POLL_SECONDS)
        if not self.wait_until(done, within=duration + 0.5, every=max(POLL_SECONDS, duration / 20)):
            if not self.wait_until(done, within=duration + LONGEST_ALIGNMENT, every=SLOW_POLL_SECONDS):
                raise LinkError("did not finish its sweep")
            self.incidents.append(f"{self.name}: a sweep was held up, as by a self-alignment; waited for it")
        return self.clock.now()

    def _check_state(self, settings: Mapping[str, str], bandwidth: float) -> bool:
        """Returns whether it was overloaded: briefly, by the events, or lastingly, by the condition."""
        headers = [f"{self.overload_register}:COND", f"{self.overload_register}:EVEN", *settings]
        reply = self.link.query(";".join(f"{header}?" for header in headers))
        present, latched, *values = replies.fields(reply, len(headers), ";")
        tolerances = {":FREQ:CENT": bandwidth / 20, ":FREQ:SPAN": bandwidth / 2}
        for (header, wanted), value in zip(settings.items(), values, strict=True):
            if wanted[0].isalpha():
                agrees = value.upper().startswith(wanted)
            else:
                agrees = abs(replies.number(value) - float(wanted)) <= tolerances.get(header, 0.01)
            if not agrees:
                raise LinkError(f"has {header} at {value[:20]!a} and not {wanted}")
        return bool((replies.integer(present) | replies.integer(latched)) & self.overload_bits)

    def _read_trace(self, points: int) -> NDArray[np.float64]:
        data = scpi.query_block(self.link, ":TRAC:DATA? TRACE1")
        if len(data) != 4 * points:
            raise LinkError(f"sent {len(data)} bytes for a trace of {points} points")
        levels = np.frombuffer(data, "<f4")
        if not (np.isfinite(levels).all() and levels.min() > -300 and levels.max() < 60):
            raise LinkError("sent a trace that is not in dBm")
        # Noise never repeats itself, but an overloaded trace can be flat.
        if data == self._last_trace and levels.min() < levels.max():
            raise LinkError("sent the last trace again")
        self._last_trace = data
        return np.asarray(PEAK_VOLTS_SQUARED * 10 ** (levels.astype(np.float64) / 10))

    def _note_overload(self) -> None:
        if not self._advised:
            self.incidents.append(
                f"{self.name}: overloaded. If that lasts, raise {self.key('options.attenuation')} "
                f"from {self.options['attenuation']} dB, or lower the detector's gain."
            )
        self._overloaded = self._advised = True


def _joined(settings: Mapping[str, str]) -> str:
    return ";".join(f"{header} {value}" for header, value in settings.items())
