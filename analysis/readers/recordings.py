"""Finds and measures a tone in the same way in a scope's waveform and in an analyser's trace."""

from labctl.analysis.demodulation import Tone, demodulate, find_tone
from labctl.analysis.demodulation.level_trace import ZeroSpan
from labctl.analysis.readers.analyser_traces import AnalyserTrace
from labctl.analysis.readers.traces import Trace

Recording = Trace | AnalyserTrace


def strongest_tone(recording: Recording, band: tuple[float, float] | None = None) -> Tone | None:
    if isinstance(recording, Trace):
        return find_tone(recording.volts, recording.interval, band)
    return recording.levels.find(band)


def tone_at(recording: Recording, frequency: float) -> Tone:
    if isinstance(recording, Trace):
        return demodulate(recording.volts, recording.interval, frequency)
    return recording.levels.at(frequency)


def tuned_frequency(recording: Recording) -> float | None:
    """Of a trace in zero span, where NaN means that the file does not say. None for any other."""
    if isinstance(recording, AnalyserTrace) and isinstance(recording.levels, ZeroSpan):
        return recording.levels.frequency
    return None
