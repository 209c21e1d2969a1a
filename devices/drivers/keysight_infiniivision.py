"""Keysight InfiniiVision oscilloscopes (1000 X to 6000 X)."""

from collections.abc import Callable

import numpy as np

from labctl.devices import replies, scpi
from labctl.devices.link import LinkError
from labctl.devices.scope import Scope, Waveform

RUNNING = 8  # bit of the operation register
POLL_SECONDS = 0.045  # faster polling slows the scope down
WORD_FORMAT = 1
HOLE, CLIPPED_LOW, CLIPPED_HIGH = 0, 0x0100, 0xFF00


class KeysightInfiniiVision(Scope):
    models = r"^(Keysight|Agilent)[^,]*,(DSO|MSO|EDU)-?X ?[1-6]\d{3}"
    channels = 4

    def _identify(self) -> str:
        return scpi.identify(self.link)

    def _set_up(self, duration: float, samples: int) -> None:
        channel = f":CHAN{self.channel}"
        commands = [
            ":STOP",
            f"{channel}:DISP 1;{channel}:COUP DC;{channel}:PROB 1",
            f":TIM:MODE MAIN;:TIM:REF CENT;:TIM:POS 0;:TIM:RANG {duration:.6e}",
            ":ACQ:TYPE HRES",  # averages between samples, so that noise far above the beat does not fold down
            f":WAV:SOUR CHAN{self.channel};:WAV:FORM WORD;:WAV:UNS 1;:WAV:BYT LSBF",
            f":WAV:POIN:MODE MAX;:WAV:POIN {samples}",
        ]
        scpi.command(self.link, ";".join(commands))

    def _write_range(self, span: float, middle: float) -> tuple[float, float]:
        channel = f":CHAN{self.channel}"
        reply = self.link.query(
            f"{channel}:RANG {span:.4e};{channel}:OFFS {middle:.6e};{channel}:RANG?;{channel}:OFFS?"
        )
        actual_span, actual_middle = map(replies.number, replies.fields(reply, 2, ";"))
        scpi.drain_errors(self.link)  # a value that the scope limited is queued as an error
        return actual_span, actual_middle

    def _acquire(self, duration: float) -> Waveform:
        self.link.write(":SING")
        self.sleep(duration / 2)  # the trigger is at the middle of the record
        self._wait(lambda: replies.boolean(self.link.query(":AER?")), duration)
        # A weak beat gives no edge to trigger on.
        before = self.clock.now()
        self.link.write(":TRIG:FORC")
        triggered = (before + self.clock.now()) / 2
        self.sleep(duration / 2)
        self._wait(lambda: not self._is_running(), duration)

        preamble = [replies.number(field) for field in replies.fields(self.link.query(":WAV:PRE?"), 10)]
        data_format, _, points, _, interval, _, _, volts_per_code, origin, reference = preamble
        data = scpi.query_block(self.link, ":WAV:DATA?")
        if errors := scpi.drain_errors(self.link):
            raise LinkError(f"reports {'; '.join(errors)}")
        if (
            data_format != WORD_FORMAT
            or min(points, interval, volts_per_code) <= 0
            or len(data) != 2 * points
        ):
            raise LinkError(f"sent {len(data)} bytes for {points:g} samples in format {data_format:g}")
        codes = np.frombuffer(data, "<u2")
        if codes.min() == HOLE:
            raise LinkError("the waveform has holes")
        clipped = bool(codes.min() <= CLIPPED_LOW or codes.max() >= CLIPPED_HIGH)
        return Waveform((codes - reference) * volts_per_code + origin, interval, clipped, triggered)

    def _is_running(self) -> bool:
        return bool(replies.integer(self.link.query(":OPER:COND?")) & RUNNING)

    def _wait(self, done: Callable[[], bool], duration: float) -> None:
        if not self.wait_until(done, within=2 * duration + self.link.timeout, every=POLL_SECONDS):
            raise LinkError("the acquisition did not end")


DRIVERS = [KeysightInfiniiVision]
