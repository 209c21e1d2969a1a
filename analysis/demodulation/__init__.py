"""Measures the amplitude, phase and noise of one tone in a waveform."""

from labctl.analysis.demodulation.tone import CLEAR, FEWEST_SAMPLES, Tone, demodulate, find_tone

__all__ = ["CLEAR", "FEWEST_SAMPLES", "Tone", "demodulate", "find_tone"]
