"""Builds a `Pattern` from a folder of a scope's or an analyser's traces, one for each angle."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from labctl.analysis.demodulation import Tone
from labctl.analysis.demodulation.level_trace import Swept
from labctl.analysis.errors import InputError
from labctl.analysis.pattern import Pattern
from labctl.analysis.readers.angle_list import Angles, pair_with_angles
from labctl.analysis.readers.recordings import Recording, strongest_tone, tone_at, tuned_frequency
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
    def read(file: Path) -> Recording:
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
        return traces[0]

    def measure(file: Path, how: Callable[[Recording], Tone | None]) -> Tone | None:
        trace = read(file)
        with naming(Path(file.name)):
            tone = how(trace)
        clipped[file] = tone is not None and isinstance(trace, Trace) and trace.clips(tone)
        return tone

    def at(frequency: float) -> Callable[[Recording], Tone]:
        return lambda trace: tone_at(trace, frequency)

    if beat_frequency is not None:
        frequencies = [beat_frequency] * len(files)
    elif all(tuned_frequency(read(file)) is not None for file in files):
        frequencies = [math.nan] * len(files)  # in zero span, each is read where it was tuned
    else:
        found = [measure(file, strongest_tone) for file in files]
        centre, strongest = _strongest(found)
        band = _band(read(files[strongest]), centre)
        found = [
            measure(file, lambda trace: strongest_tone(trace, band))
            if tone and not band[0] <= tone.frequency <= band[1]
            else tone
            for file, tone in zip(files, found, strict=True)
        ]
        frequencies = _held(found, centre)
        notes.append(
            f"Found the beat at {centre:.7g} Hz, followed it where it is strong and held it in the nulls. "
            "--beat-frequency fixes it."
        )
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


def _strongest(found: Sequence[Tone | None]) -> tuple[float, int]:
    """The frequency of the strongest tone, and which trace has it."""
    if not any(found):
        raise InputError("no trace has a tone that stands out of its noise. Give --beat-frequency.")
    tone = max(filter(None, found), key=lambda tone: tone.amplitude)
    return tone.frequency, found.index(tone)


def _band(strongest: Recording, centre: float) -> tuple[float, float]:
    """Where the beat may drift. An analyser's span often lies within `DRIFT`, so its spurs are kept out."""
    low, high = centre * (1 - DRIFT), centre * (1 + DRIFT)
    if isinstance(strongest, Trace) or not isinstance(strongest.levels, Swept):
        return low, high
    halfway = [(line.frequency + centre) / 2 for line in strongest.levels.lines((low, high))]
    below, above = [each for each in halfway if each < centre], [each for each in halfway if each > centre]
    return max(below, default=low), min(above, default=high)


def _held(found: Sequence[Tone | None], centre: float) -> list[float]:
    """Each trace's frequency: its own where it is strong, else from the strong traces on either side."""
    strong = {
        index: tone.frequency
        for index, tone in enumerate(found)
        if tone and tone.amplitude > STRONG * tone.sigma
    } or {0: centre}
    frequencies: list[float] = np.interp(range(len(found)), list(strong), list(strong.values())).tolist()
    return frequencies
