"""Measures the beat note in an oscilloscope's waveform or a spectrum analyser's trace."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from labctl.analysis.demodulation import CLEAR, Tone
from labctl.analysis.demodulation.level_trace import Swept
from labctl.analysis.demodulation.overtones import slow_swing
from labctl.analysis.errors import InputError
from labctl.analysis.estimate import Estimate
from labctl.analysis.readers.recordings import Recording, strongest_tone, tone_at, tuned_frequency
from labctl.analysis.readers.tables.table import Dialect, naming
from labctl.analysis.readers.traces import Trace, read_traces
from labctl.analysis.theory.arrays import as_float

__all__ = ["Beat", "beat"]

FEW_PERIODS = 5
DWARFED = 100  # a slow swing of this many times a tone is the signal, and the tone a spur


@dataclass(frozen=True)
class Beat:
    """One tone of one channel. The amplitude is a peak value."""

    source: str
    column: int  # 1-based
    column_name: str
    frequency_hz: float
    frequency_sigma_hz: float | None  # None where the frequency was given, and in zero span
    amplitude_v: Estimate
    snr_db: float | None  # amplitude^2 / sigma^2
    dc_v: float | None  # None for an analyser's trace, as is the interval
    samples: int
    interval_s: float | None
    warnings: tuple[str, ...]  # what was assumed, and what to beware of

    def to_dict(self) -> dict[str, Any]:
        """Return the fields of `labctl beat --json`.

        Returns
        -------
        dict
            Plain values for JSON, with the unit in each key.

        Examples
        --------
        >>> import numpy as np
        >>> time = np.arange(2000) * 1e-6
        >>> volts = 0.05 * np.cos(2 * np.pi * 100e3 * time) + np.random.default_rng(1).normal(0, 1e-3, 2000)
        >>> np.savetxt("scope.csv", np.c_[time, volts], delimiter=",", header="Time (s),CH1 (V)", comments="")
        >>> round(labctl.beat("scope.csv").to_dict()["amplitude_v"]["value"], 3)
        0.05
        """
        return vars(self) | {"amplitude_v": self.amplitude_v.to_dict(), "warnings": list(self.warnings)}


def beat(
    path: str | Path,
    *,
    frequency: float | None = None,
    column: str | int | None = None,
    interval: float | None = None,
    value_unit: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Beat:
    """Measure the frequency and amplitude of the beat note in a scope's or an analyser's file.

    The keywords are needed only for what the file does not say.

    Parameters
    ----------
    path : str or Path
        A scope's text or binary file, an analyser's trace, or a workbook or an array of volts.
    frequency : float, optional
        The beat frequency, in Hz. By default the strongest tone is found.
    column : str or int, optional
        The channel, by name or 1-based column number. By default, the one with the strongest tone.
    interval : float, optional
        The time between samples, in s.
    value_unit : str, optional
        The unit of the samples, such as "mV" or "dBm".
    encoding : str, optional
        The text encoding, such as "utf-16".
    separator : str, optional
        The character between columns.
    decimal : {".", ","}, optional
        The decimal mark.
    sheet : str, optional
        The name of the workbook's sheet.

    Returns
    -------
    Beat
        Has `frequency_hz`, `amplitude_v` (peak, with `value` and `sigma`), `snr_db`, `dc_v`, `warnings` and
        `to_dict()`.

    Raises
    ------
    InputError
        If the file cannot be read, or no frequency is given and no tone stands out of the noise.

    Examples
    --------
    >>> import numpy as np
    >>> time = np.arange(2000) * 1e-6
    >>> volts = 0.05 * np.cos(2 * np.pi * 100e3 * time) + np.random.default_rng(1).normal(0, 1e-3, 2000)
    >>> np.savetxt("scope.csv", np.c_[time, volts], delimiter=",", header="Time (s),CH1 (V)", comments="")
    >>> result = labctl.beat("scope.csv")
    >>> round(result.frequency_hz, -1), round(result.amplitude_v.value, 3)
    (100000.0, 0.05)
    """
    path, dialect = Path(path), Dialect(encoding, separator, decimal, sheet)
    with naming(path):
        frequency = None if frequency is None else as_float("frequency", frequency)
        traces = read_traces(
            path, dialect, column=column, option="--column", interval=interval, unit=value_unit
        )
        tones = {trace: _measure(trace, frequency) for trace in traces}
        found = [(trace, tone) for trace, tone in tones.items() if tone]
        if not found:
            raise _no_tone(traces)
        trace, tone = max(found, key=lambda pair: (_is_clear(pair[1]), pair[1].amplitude))
        doubts = _doubts_if_found if frequency is None else _doubts_if_given
        warnings = [*trace.assumptions, *_choice(trace, tones), *doubts(trace, tone)]
        if isinstance(trace, Trace) and trace.clips(tone):
            warnings.append("The waveform has flat tops. If the scope clipped it, the amplitude reads low.")
    return Beat(
        source=str(path),
        column=trace.heading.index + 1,
        column_name=trace.heading.name,
        frequency_hz=tone.frequency,
        frequency_sigma_hz=tone.frequency_sigma,
        amplitude_v=Estimate(tone.amplitude, tone.sigma),
        snr_db=20 * math.log10(tone.amplitude / tone.sigma) if tone.amplitude else None,
        dc_v=tone.dc if isinstance(trace, Trace) else None,
        samples=(trace.volts if isinstance(trace, Trace) else trace.levels.powers).size,
        interval_s=trace.interval if isinstance(trace, Trace) else None,
        warnings=tuple(warnings),
    )


def _measure(trace: Recording, frequency: float | None) -> Tone | None:
    if frequency is not None:
        return tone_at(trace, frequency)
    if math.isnan(tuned_frequency(trace) or 0):
        raise InputError("it has levels against time, but does not say at what frequency. Give --frequency.")
    tone = strongest_tone(trace)
    if tone and isinstance(trace, Trace) and slow_swing(trace.volts) > DWARFED * tone.amplitude:
        return None
    return tone


def _is_too_short(trace: Recording) -> bool:
    return (
        isinstance(trace, Trace)
        and slow_swing(trace.volts) > 0.7 * trace.volts.std() > 0
        and trace.volts.size > 50
    )


def _no_tone(traces: Sequence[Recording]) -> InputError:
    cause = "no tone stands out of the noise"
    if any(map(_is_too_short, traces)):
        cause = "no tone can be told: the waveform drifts, or has fewer than two periods"
    better = "record for longer" if isinstance(traces[0], Trace) else "narrow the resolution bandwidth"
    return InputError(f"{cause}. Give --frequency to measure at a known one, or {better}.")


def _is_clear(tone: Tone) -> bool:
    return tone.amplitude > CLEAR * tone.sigma


def _choice(chosen: Recording, tones: dict[Recording, Tone | None]) -> list[str]:
    others = [
        f"{trace.heading} has "
        + (f"{tone.amplitude:.3g} V at {tone.frequency:.6g} Hz" if tone else _lack(trace))
        for trace, tone in tones.items()
        if trace is not chosen
    ]
    if not others:
        return []
    return [
        f"Took {chosen.heading}, which has the strongest tone; {', '.join(others)}. --column names another."
    ]


def _lack(trace: Recording) -> str:
    return "a drift or too few periods to tell" if _is_too_short(trace) else "none"


def _doubts_if_found(trace: Recording, tone: Tone) -> list[str]:
    if not isinstance(trace, Trace):
        if isinstance(trace.levels, Swept) and (higher := trace.levels.higher_than(tone)):
            return [
                f"The trace is higher at {higher:.9g} Hz, where no line can be told from the floor or the "
                "span's end. If that is the beat, give that --frequency."
            ]
        return []
    if (swing := slow_swing(trace.volts)) > 3 * tone.amplitude:
        return [
            f"The waveform also swings by {swing:.2g} V, with too few periods to tell how fast. "
            "If that is the beat, give its --frequency or record for longer."
        ]
    if (periods := tone.frequency * trace.volts.size * trace.interval) >= FEW_PERIODS:
        return []
    return [
        f"The record holds only {periods:.1f} periods, where drift or a harmonic can pass for the tone. "
        "Give --frequency if you know it."
    ]


def _doubts_if_given(trace: Recording, tone: Tone) -> list[str]:
    duration = trace.volts.size * trace.interval if isinstance(trace, Trace) else math.inf
    reach = max(0.1 * tone.frequency, 1 / duration)
    near = strongest_tone(trace, (tone.frequency - reach, tone.frequency + reach))
    if near and near.amplitude - tone.amplitude > max(3 * near.sigma, 0.01 * near.amplitude):
        return [
            f"A stronger tone of {near.amplitude:.3g} V lies at {near.frequency:.9g} Hz. "
            "If that is the beat, give that --frequency or none."
        ]
    if not _is_clear(tone):
        return ["The amplitude is within the noise, where a magnitude reads high. Take it as an upper limit."]
    return []
