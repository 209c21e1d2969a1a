"""An SRS SR860 lock-in on port 23, with the photodetector on input A and on every auxiliary input.

The advanced and the synchronous filter are stored, but act as the plain one. No external reference is wired.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from labctl.sim.emulator import SERIAL_NUMBER
from labctl.sim.families.recorder import Recorder
from labctl.sim.wire.scpi_grammar import ScpiError, block, command, number

RANGES = (1.0, 0.3, 0.1, 0.03, 0.01)  # volts, peak
INPUT_NOISE = (200e-9, 60e-9, 20e-9, 7e-9, 2.5e-9)  # V/sqrt(Hz) on each
INPUT_BANDWIDTH, LARGEST_DC = 1e6, 10.0
LEVELS = (0.2, 0.45, 0.7, 1.0)  # of the range, where each lamp of the indicator lights
NOISE_BANDWIDTHS = (1 / 4, 1 / 8, 3 / 32, 5 / 64)  # over the time constant
RATE_DIVIDERS = (0, 0, 0, 1, 2, 3, 4, 5, 5, 7, 9, 10, 12)  # powers of two, for each time constant
AUX_BANDWIDTH, AUX_NOISE, AUX_LIMIT = 50e3, 0.3e-3, 10.5
OVERLOAD, UNLOCKED, EXECUTION_ERROR, COMMAND_ERROR, POWER_ON = 16, 8, 16, 32, 128
KNOTS = 9  # at which a moving horn is looked at during one record
# The default and the highest code of each setting.
SETTINGS = {"IVMD": (0, 1), "ISRC": (0, 1), "ICPL": (0, 1), "IGND": (0, 1), "IRNG": (0, 4), "SCAL": (0, 27)}
SETTINGS |= {"RSRC": (0, 3), "HARM": (1, 99), "OFLT": (10, 21), "OFSL": (0, 3), "ADVFILT": (1, 1)}
SETTINGS |= {"SYNC": (0, 1), "TBMODE": (0, 1), "CAPTURECFG": (0, 3), "CAPTURELEN": (256, 4096)}
WORDS = {"OFF": 0, "ON": 1, "X": 0, "Y": 1, "R": 2, "TH": 3, "THETA": 3, "XY": 1, "ONE": 0, "IMM": 0}


def _codes(text: str, *highest: int) -> list[int]:
    words = [word.strip().upper() for word in text.split(",")]
    codes = [WORDS[word] if word in WORDS else number(word) for word in words]
    if len(codes) != len(highest) or not all(
        c in range(top + 1) for c, top in zip(codes, highest, strict=True)
    ):
        raise ScpiError(-222, "Out of range")
    return [int(code) for code in codes]


def _setting(name: str) -> tuple[Callable[..., None], Callable[..., str]]:
    @command(f":{name}")
    def write(self: "SrsSR860", text: str) -> None:
        (self.codes[name],) = _codes(text, SETTINGS[name][1])

    @command(f":{name}?")
    def read(self: "SrsSR860", _: str) -> str:
        return str(self.codes[name])

    return write, read


class SrsSR860(Recorder):
    identity = f"Stanford_Research_Systems,SR860,{SERIAL_NUMBER},v1.55"
    bytes_per_second = 1e6
    greets = True  # as port 23 does, and VXI-11, USB and GPIB do not

    def power_up(self) -> None:
        super().power_up()
        self.codes = {name: default for name, (default, _) in SETTINGS.items()}
        self.frequency, self.rate_divider = 100e3, 0
        self.events, self.latched = POWER_ON, 0
        self.buffer, self.bytes_each_second = b"", 0.0
        self.started = self.stopped = 0.0
        self._seen: tuple[NDArray[np.complex128], float] | None = None

    def greeting(self) -> bytes:
        return b"Welcome to the SR860\n" if self.greets else b""

    def queue_error(self, code: int, text: str) -> None:
        """It has no queue, only the bits of *ESR?."""
        self.events |= COMMAND_ERROR if -200 < code <= -100 else EXECUTION_ERROR

    def respond(self, message: str) -> bytes:
        self._seen = None
        reply = super().respond(message)
        return reply[:-1] if reply.startswith(b"#") else reply

    @command(":SYSTem:ERRor[:NEXT]?")
    def next_error(self, _: str) -> str:
        raise ScpiError(-113, "Undefined header")

    @command("*CLS")
    def clear_status(self, _: str) -> None:
        self.events = self.latched = 0

    @command("*ESR?")
    def read_events(self, _: str) -> str:
        events, self.events = self.events, 0
        return str(events)

    @command(":COFA", ":CEXP", ":CRAT")
    def set_output_scaling(self, text: str) -> None:
        """Offsets, expansion and ratios are emulated only as off."""
        _codes(text, 2, 0)

    @command(":FREQ", ":FREQINT")
    def set_frequency(self, text: str) -> None:
        if not 1e-3 <= (frequency := number(text)) <= 500e3:
            raise ScpiError(-222, "Out of range")
        self.frequency = round(float(f"{frequency:.6g}"), 4)

    @command(":FREQ?", ":FREQINT?")
    def get_frequency(self, _: str) -> str:
        return f"{self.frequency:.10g}"

    @property
    def time_constant(self) -> float:
        decade, three = divmod(self.codes["OFLT"], 2)
        return (3 if three else 1) * 10.0 ** (decade - 6)

    @command(":ENBW?")
    def noise_bandwidth(self, _: str) -> str:
        return f"{NOISE_BANDWIDTHS[self.codes['OFSL']] / self.time_constant:.7g}"

    def _detector(self) -> tuple[NDArray[np.complex128], float]:
        """At the time of the present message."""
        if self._seen is None:
            self._seen = self.bench.detector(self.bench.clock.now())
        return self._seen

    def _level(self, harmonics: NDArray[np.complex128], density: float) -> int:
        dc = abs(harmonics[0].real)
        peak = (
            np.abs(harmonics[1:]).sum()
            + 4 * math.sqrt(2 * density * INPUT_BANDWIDTH)
            + dc * self.codes["ICPL"]
        )
        share = math.inf if dc > LARGEST_DC else peak / RANGES[self.codes["IRNG"]]
        return int(sum(share >= level for level in LEVELS))

    @command(":ILVL?")
    def input_level(self, _: str) -> str:
        return str(self._level(*self._detector()))

    @command(":CUROVLDSTAT?")
    def overloads(self, _: str) -> str:
        overloaded = self._level(*self._detector()) == len(LEVELS)
        return str(OVERLOAD * overloaded + UNLOCKED * (self.codes["RSRC"] != 0))

    @command(":LIAS?")
    def latched_status(self, _: str) -> str:
        latched, self.latched = self.latched | int(self.overloads("")), 0
        return str(latched)

    @command(":OAUX?")
    def aux_input(self, text: str) -> str:
        _codes(text, 3)
        harmonics, density = self._detector()
        noise = math.sqrt(2 * density * AUX_BANDWIDTH + AUX_NOISE**2) * self.bench.random.standard_normal()
        return f"{min(max(harmonics[0].real + noise, -AUX_LIMIT), AUX_LIMIT):.3f}"

    def _outputs(self, times: NDArray[np.float64], rate: float) -> NDArray[np.complex128]:
        """X + iY in volts rms, at `times` that are 1 / `rate` apart."""
        bench, poles, tau = self.bench, self.codes["OFSL"] + 1, self.time_constant
        moving = any(stage.moving for stage in bench.stages.values())
        knots = np.linspace(times[0], times[-1], KNOTS) if moving else times[len(times) // 2 :][:1]
        seen = [bench.detector(float(knot) - poles * tau) for knot in knots]
        overloaded = any(self._level(*light) == len(LEVELS) for light in seen)
        self.latched |= OVERLOAD * overloaded
        wired = not (self.codes["IVMD"] or self.codes["RSRC"])

        # White noise through the filter, with the variance that its noise bandwidth gives.
        density = 2 * wired * np.mean([light[1] for light in seen]) + INPUT_NOISE[self.codes["IRNG"]] ** 2
        shape = np.abs(1 + 1j * math.tau * tau * np.fft.fftfreq(len(times), 1 / rate)) ** -poles
        white = bench.random.standard_normal(2 * len(times)).view(np.complex128)
        outputs = np.fft.ifft(white * shape / np.linalg.norm(shape), norm="forward")
        outputs *= math.sqrt(density * NOISE_BANDWIDTHS[poles - 1] / tau)

        # The mixer gives each harmonic's difference from the reference, and their sum.
        beat, phase = abs(bench.beat_frequency), math.tau * bench.random.random()
        for order in (1, -1, 2) if wired else ():
            peaks = [np.abs(light[0][abs(order) :][:1]).sum() for light in seen]
            envelope = np.minimum(np.interp(times, knots, peaks), RANGES[self.codes["IRNG"]]) / math.sqrt(2)
            offset = order * beat - self.codes["HARM"] * self.frequency
            turning = np.exp(1j * (math.tau * offset * (times - times[0]) + order * phase))
            outputs += envelope * turning / (1 + 1j * math.tau * offset * tau) ** poles
        return outputs

    @staticmethod
    def _columns(outputs: NDArray[np.complex128]) -> NDArray[np.float64]:
        return np.array([outputs.real, outputs.imag, np.abs(outputs), np.angle(outputs, deg=True)])

    @command(":SNAP?", ":OUTP?")
    def snapshot(self, text: str) -> str:
        wanted = _codes(text, *[3] * (text.count(",") + 1))
        columns = self._columns(self._outputs(np.array([self.bench.clock.now()]), 1.0))
        return ",".join(f"{value:.7e}" for value in columns[wanted, 0])

    @command(":CAPTURERATEMAX?")
    def fastest_rate(self, _: str) -> str:
        return f"{1.25e6 / 2 ** RATE_DIVIDERS[min(self.codes['OFLT'], len(RATE_DIVIDERS) - 1)]:.10g}"

    @command(":CAPTURERATE")
    def set_rate(self, text: str) -> None:
        (self.rate_divider,) = _codes(text, 20)

    @command(":CAPTURERATE?")
    def rate(self, _: str) -> str:
        return f"{float(self.fastest_rate('')) / 2**self.rate_divider:.10g}"

    @command(":CAPTURESTART")
    def start(self, text: str) -> None:
        """Only a single capture that starts at once is emulated."""
        _codes(text, 0, 0)
        if self.bench.clock.now() < self.stopped:
            raise ScpiError(-222, "Out of range")
        if self.ignores_start:
            self.ignores_start = False
            return
        columns, rate = ([0], [0, 1], [2, 3], [0, 1, 2, 3])[self.codes["CAPTURECFG"]], float(self.rate(""))
        count = max(1, math.ceil(self.codes["CAPTURELEN"] / 2)) * 2048 // (4 * len(columns))
        self.started, self.bytes_each_second = self.bench.clock.now(), 4 * len(columns) * rate
        self.stopped = self.started + count / rate
        outputs = self._outputs(self.started + np.arange(count) / rate, rate)
        self.buffer = self._columns(outputs)[columns].T.astype("<f4").tobytes()

    @command(":CAPTURESTOP")
    def stop(self, _: str) -> None:
        """The capture runs on until its block of 2 kB is full."""
        if (now := self.bench.clock.now()) < self.stopped:
            block = 2048 / self.bytes_each_second
            self.stopped = min(self.stopped, self.started + block * math.ceil((now - self.started) / block))

    @command(":CAPTURESTAT?")
    def capture_state(self, _: str) -> str:
        return str((self.bench.clock.now() < self.stopped) + 2 * bool(self.buffer))

    @command(":CAPTUREBYTES?")
    def captured(self, _: str) -> str:
        seconds = min(self.stopped, self.bench.clock.now()) - self.started
        return str(8 * round(seconds * self.bytes_each_second / 8))

    @command(":CAPTUREGET?")
    def read_buffer(self, text: str) -> bytes:
        first, kilobytes = _codes(text, 4095, 64)
        if self.bench.clock.now() < self.stopped:
            raise ScpiError(-222, "Out of range")
        data = self.buffer[: int(self.captured(""))][1024 * first :][: 1024 * kilobytes]
        share, self.share_sent = self.share_sent, 1.0
        return block(data.ljust(1024 * kilobytes, b"\0")[: int(1024 * kilobytes * share)], 6)


for _name in SETTINGS:
    for _verb, _handler in zip(("write", "read"), _setting(_name), strict=True):
        setattr(SrsSR860, f"{_verb}_{_name.lower()}", _handler)

EMULATOR = SrsSR860
