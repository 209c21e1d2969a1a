"""SRS SR860 and SR865A lock-in amplifiers, on their internal reference.

A single reading with a long time constant has no error bar, and attenuates a slightly detuned beat note.
So the driver keeps the time constant short and records X and Y for one window. The amplitude, its noise and
the frequency are computed from that record.
"""

import dataclasses
import functools
import math
import statistics
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.demodulation.baseband import Baseband
from labctl.analysis.errors import InputError
from labctl.devices import replies
from labctl.devices.roles.digitizer import Capture, Digitizer
from labctl.devices.wire.link import LinkError

TIME_CONSTANTS = (1e-6, 3e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2)  # the first codes of OFLT
TIME_CONSTANTS_IN_WINDOW = 200  # at least, so that the bins beside the beat pass the filter
POLES, SETTLING = 4, 16  # time constants to come within 0.01 %
FEWEST_PERIODS, SHORTEST_WINDOW = 40, 2e-4
HIGHEST_FREQUENCIES = {"SR865A": 4e6, "SR865": 2e6, "SR860": 500e3}
WIDEST, NARROWEST = 0, 4  # codes of IRNG: 1 V to 10 mV
INPUT_OVERLOAD, REFUSED = 0x10, 0x30  # bits of LIAS? and of *ESR?
SAMPLE_BYTES, KILOBYTE, LONGEST_TRANSFER = 8, 1024, 64
LONGEST_SEARCH = 50_000  # time constants
AUX_READINGS, AUX_STEP, AUX_LIMIT = 4, 1e-3, 10.5  # readings before and after a record; volts
POLL_SECONDS, RANGE_SECONDS = 0.005, 0.05
# Input A in volts, AC coupled; the first harmonic of the internal reference; four plain poles; X and Y.
FIXED = {"IVMD": 0, "ISRC": 0, "ICPL": 0, "RSRC": 0, "HARM": 1, "OFSL": POLES - 1, "ADVFILT": 0, "SYNC": 0}
FIXED |= {"CAPTURECFG": 1}
UNSCALED = "SCAL 0;COFA 0,0;COFA 1,0;CEXP 0,0;CEXP 1,0;CRAT 0,0;CRAT 1,0"


@dataclass(frozen=True)
class _Record:
    baseband: Baseband
    overloaded: bool
    level: int  # of the input, from 0 to 4
    time: float
    aux: list[float]


class SrsSR860(Digitizer):
    models = r"Stanford_Research_Systems,SR86[05]"
    default_options: ClassVar[Mapping[str, Any]] = {"dc_input": 0}

    def __init__(self, address: str, **kwargs: Any) -> None:
        super().__init__(address, **kwargs)
        if not 0 <= self.options["dc_input"] <= 4:
            raise InputError(
                f"{self.key('options.dc_input')}: there is no Aux In {self.options['dc_input']}. "
                "Give 1 to 4, or 0 for none."
            )
        self.reads_dc = bool(self.options["dc_input"])
        self._range, self._last_start = WIDEST, b""
        self._sense = 1  # -1 if the phase is seen to fall where the input is above the reference
        self._asked: tuple[float, int, float, int] | None = None  # what it was last set up for
        self._settings: dict[str, float] = {}
        self._rate = 0.0
        self._tells_state: bool | None = None  # whether it knows CAPTURESTAT?

    def stage(self) -> list[object]:
        self._asked = None  # someone may have turned the knobs
        return list(super().stage())

    def check_beat(self, frequency: float) -> None:
        if frequency > self._highest_frequency():
            raise InputError(
                f"signal.beat_frequency: this lock-in ends at {self._highest_frequency():g} Hz. Lower it."
            )
        if self.window.get() < (shortest := max(FEWEST_PERIODS / frequency, SHORTEST_WINDOW)) * (1 - 1e-9):
            raise InputError(
                f"{self.key('window')}: {self.window.get():g} s is too short for a lock-in at "
                f"{frequency:g} Hz. Give {shortest:g} s or more."
            )

    def _highest_frequency(self) -> float:
        self.connect()
        return next(top for model, top in HIGHEST_FREQUENCIES.items() if model in self.identity.get().upper())

    def _identify(self) -> str:
        self._tells_state = None
        # Port 23 greets a new connection, and the other interfaces do not.
        self.link.write("*IDN?;*OPC?")
        for _ in range(8):
            if (reply := self.link.read()).endswith(";1"):
                return ",".join(replies.fields(reply.removesuffix(";1"), 4))
        raise replies.garbled(reply, "an identity")

    def _capture(self) -> Capture:
        window, frequency = self.window.get(), self.frequency.get()
        if window < max(FEWEST_PERIODS / 2 / frequency, SHORTEST_WINDOW):  # a stock plan checks nothing first
            self.check_beat(frequency)
        record = self._ranged_record(frequency, window / TIME_CONSTANTS_IN_WINDOW, window)
        tone = record.baseband.tone(frequency)
        if not record.overloaded:
            tone = self._follow(tone, lambda: record.baseband.tone_near(frequency))
        if not record.aux:
            return Capture(tone, record.overloaded, record.time)
        # Readings may all round the same way, so the step does not average out.
        sigma = math.sqrt(statistics.variance(record.aux) / len(record.aux) + AUX_STEP**2 / 12)
        clipped = record.overloaded or max(map(abs, record.aux)) >= AUX_LIMIT
        return Capture(
            dataclasses.replace(tone, dc=statistics.fmean(record.aux)), clipped, record.time, sigma
        )

    def _search(self, band: tuple[float, float]) -> float | None:
        wanted, top = self._search_duration(band), self._highest_frequency()
        middle, reach = (band[0] + min(band[1], top)) / 2, (min(band[1], top) - band[0]) / 2
        reach = max(reach, 40 / wanted)
        found, duration = self._look(middle, reach, wanted)
        if found is None:
            return None
        # A true tone stays put when the reference moves, which also shows which way the phase turns.
        step = reach / 8
        again, _ = self._look(middle - step, reach + step, wanted)
        if again is None or abs(abs(again - found) - step) > step / 2:
            return None
        if again < found:
            self._sense, found = -self._sense, -found
        # A wide band fills the buffer fast. Narrower ones allow the longer records that a long window needs.
        while duration < wanted:
            middle, reach = middle + found, 40 / duration
            closer, duration = self._look(middle, reach, wanted, so_far=duration)
            if closer is None:
                return middle
            found = closer
        return middle + found

    def _look(
        self, middle: float, reach: float, wanted: float, so_far: float = 0.0
    ) -> tuple[float | None, float]:
        """Search for a tone. Returns its offset from `middle`, and the length of the record."""
        time_constant = TIME_CONSTANTS[_code_for(1 / (2 * math.tau * reach))]
        duration = min(wanted, LONGEST_SEARCH * time_constant)
        if duration <= so_far:
            return None, duration
        baseband = self._ranged_record(middle, time_constant, duration).baseband
        found = baseband.find(reach)
        return None if found is None else baseband.reference + found - middle, duration

    def _ranged_record(self, frequency: float, time_constant: float, duration: float) -> _Record:
        narrowest = NARROWEST
        while True:
            take = functools.partial(self._record, frequency, _code_for(time_constant), duration)
            record = self.attempt(take)
            if record.overloaded and self._range > WIDEST:
                narrowest = self._range = self._range - 1
            elif not record.overloaded and record.level == 0 and self._range < narrowest:
                self._range += 1
            else:
                return record

    def _set_up(self, frequency: float, code: int, duration: float) -> None:
        settings: dict[str, float] = {**FIXED, "IRNG": self._range, "OFLT": code}
        self.link.write(f"*CLS;CAPTURESTOP;{UNSCALED}")
        self._wait_for_stop(duration)
        commands = ";".join(f"{name} {value}" for name, value in settings.items())
        reply, fastest = self._numbers(f"{commands};FREQ {frequency:.4f};FREQ?;CAPTURERATEMAX?", 2)
        if abs(reply - frequency) > 1e-5 * frequency + 1e-3:
            raise LinkError(f"is at {reply:g} Hz in place of {frequency:g} Hz")
        if not 0.2 < fastest * TIME_CONSTANTS[code] < 1e4:
            raise LinkError(f"gives {fastest:g} Hz as its fastest rate of capture")
        # At a sample for each time constant, next to nothing folds over.
        divider = max(0, math.floor(math.log2(fastest * TIME_CONSTANTS[code])))
        self._rate = fastest / 2**divider
        kilobytes = 2 * math.ceil(duration * self._rate * SAMPLE_BYTES / KILOBYTE / 2)
        (rate,) = self._numbers(f"CAPTURERATE {divider};CAPTURELEN {kilobytes};CAPTURERATE?", 1)
        if not math.isclose(rate, self._rate, rel_tol=1e-3):
            raise LinkError(f"records at {rate:g} Hz in place of {self._rate:g} Hz")
        self._settings = settings | {"FREQ": reply, "CAPTURELEN": kilobytes}
        self.sleep(RANGE_SECONDS)

    def _record(self, frequency: float, code: int, duration: float) -> _Record:
        asked = (frequency, code, duration, self._range)
        is_set_up, self._asked = asked == self._asked, None  # after any failure, set up afresh
        if not is_set_up:
            self._set_up(frequency, code, duration)
        count, time_constant = round(duration * self._rate), TIME_CONSTANTS[code]
        readings = AUX_READINGS * self.reads_dc
        read_aux = f";OAUX? {self.options['dc_input'] - 1}" * readings

        self.sleep(SETTLING * time_constant)
        before = self.clock.now()
        # Reading LIAS? clears the overloads that it has latched.
        _, *aux = self._numbers(f"LIAS?;CAPTURESTART 0,0{read_aux}", 1 + readings)
        started = (before + self.clock.now()) / 2
        self.sleep(duration)
        size = count * SAMPLE_BYTES
        self._wait(
            lambda: self._numbers("CAPTUREBYTES?", 1)[0] >= size, "fill its buffer", duration, POLL_SECONDS
        )
        latched, level, events, *more = self._numbers(
            f"CAPTURESTOP;LIAS?;ILVL?;*ESR?{read_aux}", 3 + readings
        )
        if int(events) & REFUSED:
            raise LinkError(f"refused a command (*ESR? gives {events:g})")
        present = self._numbers(";".join(f"{name}?" for name in self._settings), len(self._settings))
        if present != list(self._settings.values()):
            raise LinkError("its settings were changed")

        self._wait_for_stop(duration)
        outputs = self._read_buffer(size)
        volts = math.sqrt(2) * (outputs if self._sense > 0 else outputs.conj())  # X and Y are rms
        baseband = Baseband(volts, 1 / self._rate, self._settings["FREQ"], time_constant, POLES)
        middle = started + (count - 1) / self._rate / 2 - POLES * time_constant
        self._asked = asked
        return _Record(baseband, bool(int(latched) & INPUT_OVERLOAD), int(level), middle, aux + more)

    def _wait_for_stop(self, duration: float) -> None:
        """After CAPTURESTOP the capture runs on until its block of 2 kB is full."""
        if self._tells_state is None:
            reply = self.link.query("CAPTURESTAT?;*OPC?") or self.link.read()  # *OPC? spares a timeout
            self.link.write("*CLS")
            self._tells_state = reply != "1"
        if self._tells_state:
            self._wait(
                lambda: not int(self._numbers("CAPTURESTAT?", 1)[0]) & 1, "stop", duration, POLL_SECONDS
            )
        elif self._rate:
            self.sleep(2 * KILOBYTE / SAMPLE_BYTES / self._rate)

    def _read_buffer(self, size: int) -> NDArray[np.complex128]:
        kilobytes = math.ceil(size / KILOBYTE)
        data = b"".join(
            self._read_block(first, min(LONGEST_TRANSFER, kilobytes - first))
            for first in range(0, kilobytes, LONGEST_TRANSFER)
        )[:size]
        values = np.frombuffer(data, "<c8")
        # The unfilled end of the buffer holds zeros.
        if not (np.isfinite(values).all() and values[-1]):
            raise LinkError("sent a record that is incomplete")
        if data[:64] == self._last_start:  # noise never repeats itself
            raise LinkError("sent the last record again")
        self._last_start = data[:64]
        return values.astype(np.complex128)

    def _read_block(self, first: int, kilobytes: int) -> bytes:
        """Read a binary block. Only some interfaces send a terminator, which the next read skips."""
        self.link.write(f"CAPTUREGET? {first},{kilobytes}")
        head = self.link.read_bytes(2)
        for _ in range(2):
            if head[:1] in b"\r\n":
                head = head[1:] + self.link.read_bytes(1)
        if head[:1] != b"#" or head[1:] not in b"123456789":
            raise replies.garbled(head, "a block of data")
        digits = self.link.read_bytes(int(head[1:]))
        if not digits.isdigit() or int(digits) != kilobytes * KILOBYTE:
            raise replies.garbled(digits, f"a block of {kilobytes * KILOBYTE} bytes")
        return self.link.read_bytes(int(digits))

    def _numbers(self, query: str, count: int) -> list[float]:
        reply = self.link.query(query) or self.link.read()
        return [replies.number(field) for field in replies.fields(reply, count, ";")]


def _code_for(longest: float) -> int:
    """The code of the longest time constant up to `longest`, or else of the shortest."""
    return max(0, sum(constant <= longest * (1 + 1e-9) for constant in TIME_CONSTANTS) - 1)


DRIVERS = [SrsSR860]
