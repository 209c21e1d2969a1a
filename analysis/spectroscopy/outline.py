"""Reads the EIT line and the splittings off the spectra, and refuses those that no fit could use."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.spectrum import Spectrum
from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.receiver import Atoms
from labctl.analysis.theory.wording import in_hertz

FEWEST_POINTS = 10
WIDE_LINE = 19e6  # Hz: the narrowest line of a warm vapor, on an axis that is 2 pi too long
AXIS_FIX = "Check the unit in the axis's header, or --axis-scale."
_CLEAR = 8  # noise levels; in pure noise the most prominent peak reaches about 7
_SMOOTHED_POINTS = 150
_NARROWEST, _WIDEST = 0.4, 60  # of the width that the probe's decay alone gives the line
_MOST_LEVEL_ERROR_DB = 3.0


@dataclass(frozen=True)
class Outline:
    """Frequencies are in Hz of the scanned light; the rest is in the light's unit."""

    width: float
    baseline: float
    height: float
    centres: tuple[float, ...]
    splittings: tuple[float, ...]  # 0 with RF off
    noises: tuple[float, ...]


@dataclass(frozen=True)
class _Peak:
    position: float
    width: float
    top: float
    prominence: float


def outline(spectra: Sequence[Spectrum], atoms: Atoms, stretch: float) -> Outline:
    """`stretch` is the RF Rabi frequency over the splitting."""
    _require_levels(spectra)
    noises = [each.noise or _noise(each.light) for each in spectra]
    off = next(index for index, each in enumerate(spectra) if not each.level.on)
    line = _line(spectra[off], noises[off])
    _require_plausible_width(spectra[off], line.width * stretch, atoms, stretch)
    doublets = [_doublet(each, noise, line) for each, noise in zip(spectra, noises, strict=True)]
    if not any(doublets):
        raise InputError(
            "No RF level splits the line into two peaks within the scan, so the spectra do not give the "
            "field. Add levels that split it by two to ten of its widths of "
            f"{in_hertz(line.width)}, and scan over both peaks."
        )
    _require_matching_levels(spectra, doublets, line.width)
    widest = max((index for index, found in enumerate(doublets) if found), key=lambda i: doublets[i][1])
    per_amplitude = doublets[widest][1] / spectra[widest].level.amplitude
    centres, splittings = [], []
    for each, noise, doublet in zip(spectra, noises, doublets, strict=True):
        expected = per_amplitude * each.level.amplitude if each.level.on else 0.0
        single = None if expected > line.width else _tallest(each, noise)
        centres.append(doublet[0] if doublet else (single or line).position)
        clear = doublet and (doublet[1] > 2 * line.width or math.isnan(expected))
        splittings.append(doublet[1] if clear else line.width / 2 if math.isnan(expected) else expected)
    baseline = line.top - line.prominence
    return Outline(line.width, baseline, line.prominence, tuple(centres), tuple(splittings), tuple(noises))


def _require_levels(spectra: Sequence[Spectrum]) -> None:
    for each in spectra:
        if each.light.size < FEWEST_POINTS:
            raise InputError(
                f"{each.source} has {each.light.size} points, and a spectrum needs {FEWEST_POINTS} or more."
            )
    wanted = "Give one spectrum with RF off, and two or more at RF levels that split the line."
    if not any(each.level.on for each in spectra):
        raise InputError(
            f"Too few RF levels: there is only the line with RF off, which gives no field. {wanted}"
        )
    if all(each.level.on for each in spectra):
        raise InputError(f"Too few RF levels: none of the spectra has RF off. {wanted}")


def _noise(light: Floats) -> float:
    """From fourth differences, which a line that is sampled well hardly reaches."""
    steps = np.diff(np.unique(light))
    rounding = float(steps.min()) / math.sqrt(12) if steps.size else 0.0
    return max(float(np.median(np.abs(np.diff(light, 4)))) / 0.6745 / math.sqrt(70), rounding, 1e-300)


def _peaks(spectrum: Spectrum, noise: float, sign: int = 1) -> list[_Peak]:
    """The peaks that stand clear of the noise, the most prominent first."""
    x, light = spectrum.detuning, sign * spectrum.light
    found: list[_Peak] = []
    # Smoothing finds a faint line, and would widen a narrow one.
    for span in sorted({1 + 2 * (x.size // (2 * points)) for points in (_SMOOTHED_POINTS, 30, 10**9)}):
        smooth = np.convolve(np.pad(light, span // 2, mode="reflect"), np.ones(span) / span, mode="valid")
        least = _CLEAR * max(noise / math.sqrt(span), _noise(smooth[::span]) if span > 1 else 0)
        found = _prominent(x, smooth, least) or found
        if found and found[0].prominence > 4 * least:
            break
    return found


def _prominent(x: Floats, light: Floats, least: float) -> list[_Peak]:
    found = []
    for top in 1 + np.flatnonzero((light[1:-1] > light[:-2]) & (light[1:-1] >= light[2:])):
        sides = light[top::-1], light[top:]
        # Of equal tops, as a digitizer gives them, only the first counts.
        ends = np.flatnonzero(sides[0][1:] >= light[top]) + 1, np.flatnonzero(sides[1] > light[top])
        floors = [side[: end[0] if end.size else None].min() for side, end in zip(sides, ends, strict=True)]
        if (prominence := light[top] - max(floors)) <= least:
            continue
        half, edges = light[top] - prominence / 2, []
        for side, places in zip(sides, (x[top::-1], x[top:]), strict=True):
            below = int(np.argmax(side < half))
            edges.append(float(np.interp(half, side[[below, below - 1]], places[[below, below - 1]])))
        found.append(_Peak(sum(edges) / 2, edges[1] - edges[0], float(light[top]), float(prominence)))
    return sorted(found, key=lambda peak: -peak.prominence)


def _tallest(spectrum: Spectrum, noise: float) -> _Peak | None:
    return next(iter(_peaks(spectrum, noise)), None)


def _line(spectrum: Spectrum, noise: float) -> _Peak:
    peaks, dips = _peaks(spectrum, noise), _peaks(spectrum, noise, -1)
    if dips and (
        not peaks or (dips[0].prominence > 3 * peaks[0].prominence and dips[0].width < 3 * peaks[0].width)
    ):
        raise InputError(
            f"{spectrum.source} shows a dip and no EIT line, which is a peak of the light. Give the light "
            "on the detector or the transmission, not the absorption; if it is the light, check that the "
            "coupling laser is on and on resonance."
        )
    if not peaks:
        raise InputError(
            f"{spectrum.source} shows no EIT line above its noise. Check that it is the detector's column, "
            "that the beams overlap and that the scan crosses the line; or average more."
        )
    line = peaks[0]
    if any(_rivals(line, peak) for peak in peaks[1:]):
        raise InputError(
            f"{spectrum.source} is given as RF off, but has more than one line. Check the order of --levels, "
            "and that it holds one slope of the ramp only."
        )
    if np.count_nonzero(np.abs(spectrum.detuning - line.position) <= line.width / 2) < 2:
        raise InputError(f"{spectrum.source} has only one point on the EIT line. Scan in finer steps.")
    return line


def _rivals(line: _Peak, peak: _Peak) -> bool:
    """Whether the peak is a second line, or the other half of a doublet that is barely split."""
    beside = abs(peak.position - line.position) < line.width and peak.top > line.top - 0.3 * line.prominence
    return peak.prominence > (0.05 if beside else 0.6) * line.prominence


def _require_plausible_width(spectrum: Spectrum, width: float, atoms: Atoms, stretch: float) -> None:
    mismatch = abs(atoms.probe_wavelength / atoms.coupling_wavelength - 1)
    natural = atoms.decay[0] / math.tau * mismatch
    if _NARROWEST * natural < width < _WIDEST * max(natural, atoms.decay[0] / math.tau / 2):
        return
    raise InputError(
        f"The frequency axis of {spectrum.source} is wrong: it makes the EIT line "
        f"{in_hertz(width / stretch)} wide, where a warm vapor gives about "
        f"{in_hertz(natural / stretch)} or a few times that. {AXIS_FIX}"
    )


def _doublet(spectrum: Spectrum, noise: float, line: _Peak) -> tuple[float, ...]:
    """Its middle and splitting; empty where there is none."""
    peaks = _peaks(spectrum, noise) if spectrum.level.on else []
    peaks = [peak for peak in peaks if peak.prominence > 0.03 * line.prominence]
    if len(peaks) < 2:
        return ()
    # Of two peaks that overlap, the lower one's half height lies above the valley, and the other's may not.
    first, second = (_summit(spectrum, peak) for peak in peaks[:2])
    return (first + second) / 2, abs(first - second)


def _summit(spectrum: Spectrum, peak: _Peak) -> float:
    near = np.abs(spectrum.detuning - peak.position) <= peak.width / 2
    if not near.any():
        return peak.position
    return float(spectrum.detuning[near][spectrum.light[near].argmax()])


def _require_matching_levels(
    spectra: Sequence[Spectrum], doublets: Sequence[tuple[float, ...]], width: float
) -> None:
    ratios = sorted(
        (20 * math.log10(doublet[1] / each.level.amplitude), doublet[1], each.level.label)
        for each, doublet in zip(spectra, doublets, strict=True)
        if doublet and doublet[1] > width and each.level.amplitude > 0
    )
    if ratios and (error := ratios[-1][0] - ratios[0][0]) > _MOST_LEVEL_ERROR_DB:
        told = " and ".join(f"{in_hertz(each[1])} at {each[2]}" for each in (ratios[0], ratios[-1]))
        raise InputError(
            f"The splittings do not follow the RF levels: {told}, which is {error:.0f} dB from proportional. "
            "Check that --levels is in the order of the spectra, and that no amplifier compresses."
        )
