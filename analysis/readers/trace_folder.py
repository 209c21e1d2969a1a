"""Builds a `Pattern` by demodulating a folder of oscilloscope traces, one for each angle."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from labctl.analysis.demodulation import Tone, demodulate, find_tone
from labctl.analysis.errors import InputError
from labctl.analysis.pattern import Pattern
from labctl.analysis.readers.angle_list import Angles, pair_with_angles
from labctl.analysis.readers.tables.table import Dialect, listing, naming
from labctl.analysis.readers.traces import Trace, read_traces

DRIFT = 0.1  # of the beat's frequency: how far unlocked generators may move it during a sweep
STRONG = 8.0  # amplitude over sigma, above which a trace's own frequency adds no bias worth naming


def read_trace_folder(
    folder: Path,
    dialect: Dialect,
    *,
    angles: Angles | None,
    angle_column: str | int | None,
    value_column: str | int | None,
    angle_unit: str | None,
    value_unit: str | None,
    beat_frequency: float | None,
    interval: float | None,
) -> Pattern:
    notes: list[str] = []
    clipped: dict[Path, bool] = {}
    files, degrees = pair_with_angles(folder, angles, angle_column, angle_unit, notes)

    # Each pass reads the files again, so that only one trace is in memory at a time.
    def measure(file: Path, how: Callable[[Trace], Tone | None]) -> Tone | None:
        with naming(Path(file.name)):
            traces = read_traces(
                file,
                dialect,
                column=value_column,
                option="--value-column",
                interval=interval,
                unit=value_unit,
            )
            if len(traces) > 1:
                channels = listing([trace.heading for trace in traces])
                raise InputError(f"it has several channels. Give --value-column one of {channels}.")
            notes.extend(traces[0].assumptions)
            tone = how(traces[0])
            clipped[file] = tone is not None and traces[0].clips(tone)
            return tone

    def at(frequency: float) -> Callable[[Trace], Tone]:
        return lambda trace: demodulate(trace.volts, trace.interval, frequency)

    if beat_frequency is None:
        found = [measure(file, lambda trace: find_tone(trace.volts, trace.interval)) for file in files]
        centre = _strongest(found)
        band = (centre * (1 - DRIFT), centre * (1 + DRIFT))
        found = [
            measure(file, lambda trace: find_tone(trace.volts, trace.interval, band))
            if tone and not band[0] <= tone.frequency <= band[1]
            else tone
            for file, tone in zip(files, found, strict=True)
        ]
        frequencies = _held(found, centre)
        notes.append(
            f"Found the beat at {centre:.7g} Hz, followed it where it is strong and held it in the nulls. "
            "--beat-frequency fixes it."
        )
    else:
        frequencies = [beat_frequency] * len(files)
    tones = [measure(file, at(frequency)) for file, frequency in zip(files, frequencies, strict=True)]
    if names := [file.name for file in files if clipped[file]]:
        notes.append(f"Flagged {len(names)} of {len(files)} traces as clipped, such as {names[0]}.")
    return Pattern(
        angle_deg=degrees,
        value=np.array([tone.amplitude for tone in tones if tone]),
        unit="V",
        sigma=np.array([tone.sigma for tone in tones if tone]),
        averages=1,
        flagged=np.array([clipped[file] for file in files]),
        source=str(folder),
        assumptions=tuple(dict.fromkeys(notes)),
    )


def _strongest(found: Sequence[Tone | None]) -> float:
    if not any(found):
        raise InputError("no trace has a tone that stands out of its noise. Give --beat-frequency.")
    return max(filter(None, found), key=lambda tone: tone.amplitude).frequency


def _held(found: Sequence[Tone | None], centre: float) -> list[float]:
    """Each trace's frequency: its own where it is strong, else from the strong traces on either side."""
    strong = {
        index: tone.frequency
        for index, tone in enumerate(found)
        if tone and tone.amplitude > STRONG * tone.sigma
    } or {0: centre}
    frequencies: list[float] = np.interp(range(len(found)), list(strong), list(strong.values())).tolist()
    return frequencies
