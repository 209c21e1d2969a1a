"""Fits a tone to the FFT bins around it by least squares, together with any significant interference."""

import math

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.demodulation.noise_colour import LOG_VARIANCE, PINK, WHITE, fit_colour
from labctl.analysis.demodulation.tone_model import (
    NOISE_BINS,
    OUTLIER,
    Model,
    Solution,
    design_for,
    frequency_slopes,
    transform,
)

MOST_SPURS = 6
RESOLVED = 1.5  # bins between two tones that can be fitted apart
COLOUR_BINS = 20  # the fewest that show a colour


class Neighbourhood:
    """The bins of `spectrum`, a real FFT of `size` samples, that lie nearest to `cycles`."""

    def __init__(self, spectrum: NDArray[np.complex128], size: int, cycles: float, rounding: float) -> None:
        top = (size - 1) // 2
        first = max(1, min(round(cycles) - NOISE_BINS // 2, top - NOISE_BINS + 1))
        self.plain = Model(size, first, min(top, first + NOISE_BINS - 1), cycles)
        bins = self.plain.bins
        centred = spectrum[first : self.plain.last + 1] * np.exp(1j * np.pi * (bins % 2 - bins / size))
        self.parts = np.array([centred.real, -centred.imag])
        self.spectrum, self.least_squares = spectrum, self.parts.size * rounding**2

    def solve(self, model: Model) -> Solution:
        design = design_for(model)
        parts = (self.parts * design.weight)[..., None]
        projection = design.basis.mT @ parts
        residual = (parts - design.basis @ projection)[..., 0]
        squares = max(float(np.vdot(residual, residual)), self.least_squares)
        freedom = parts.size - projection.size - len(model.spurs)
        return Solution(model, design, (design.unmix @ projection)[..., 0], residual, squares, freedom)

    def explain(self, *, free: bool) -> Solution:
        """The simplest model that leaves only noise. With `free`, the tone's frequency is fitted too."""
        solution = self.solve(self.plain)
        if free:
            solution = self._refine(solution, free)
        for _ in range(MOST_SPURS + 4):
            chosen = self._choose_terms(solution, free)
            if chosen.model != solution.model:
                solution = self._refine(chosen, free)
            amended = self._amend(solution, free)
            if amended == solution.model:
                break
            solution = self._refine(self.solve(amended), free)
        return solution if free else self._as_comb(solution)

    def _as_comb(self, solution: Solution) -> Solution:
        """Where the tone is itself a harmonic of the lowest spur, the spurs' frequencies are known."""
        model = solution.model
        if not model.spurs or (order := round(model.cycles / min(model.spurs))) < 2:
            return solution
        spacing = model.cycles / order
        comb = model._replace(spurs=tuple(spacing * round(spur / spacing) for spur in model.spurs))
        if not _is_sound(comb):
            return solution
        rival, fixed = self.solve(comb), len(model.spurs)
        loss = solution.freedom * math.log(rival.squares / solution.squares)
        return rival if loss < fixed + 3 * math.sqrt(2 * fixed) else solution

    def _choose_terms(self, solution: Solution, free: bool) -> Solution:
        """Harmonics and background cost precision, so they come in only where the data ask for them."""
        model = solution.model
        count = model.last - model.first + 1
        reach = min(model.last + min(model.cycles, NOISE_BINS / 4), model.size / 2 - 1)
        harmonics = max(0, min(int(reach / model.cycles) - 1, count // 2 - 1))
        if count < 6 or (free and model.cycles < RESOLVED):  # any single period is periodic
            harmonics = 0
        rivals = {
            model._replace(
                harmonics=orders,
                background=background,
                spurs=tuple(spur for spur in model.spurs if not _is_harmonic(spur, model.cycles, orders)),
            )
            for orders in (0, min(3, harmonics), harmonics)
            for background in (False, count >= 6)
        }
        plain, *richer = (solution if rival == model else self.solve(rival) for rival in sorted(rivals))
        if model.colour != WHITE:
            richer += self._with_spur(plain)
        best, most = plain, 0.0
        for rival in richer:
            added = max(1, plain.freedom - rival.freedom)
            # A likelihood ratio, less what chance gives one time in ten thousand.
            gain = (rival.freedom + added / 2 - 1) * math.log(plain.squares / rival.squares)
            gain -= added + 4 * math.sqrt(2 * added) + 7
            if gain > most and rival.freedom >= 4:
                best, most = rival, gain
        return best

    def _with_spur(self, plain: Solution) -> list[Solution]:
        """The skirts of a strong spur can pass for coloured noise, in which the spur no longer stands out."""
        model = plain.model
        spur = self._locate(plain, model.first + int((plain.residual**2).sum(axis=0).argmax()))
        if len(model.spurs) == MOST_SPURS or np.abs(model.tones - spur).min() < RESOLVED:
            return []
        rival = self.solve(model._replace(spurs=(*model.spurs, spur)))
        return [rival] if rival.freedom * math.log(plain.squares / rival.squares) > 2 * OUTLIER else []

    def _amend(self, solution: Solution, free: bool) -> Model:
        """The model with the colour of the residual's noise, and with a term for its worst outlier."""
        model = solution.model
        bins, power = solution.noise()
        if bins.size < COLOUR_BINS or solution.squares <= self.least_squares:
            return model
        if model.first == 1 and model.colour == WHITE and (model.background or model.harmonics):
            # Fitted as if to white noise, these terms smear 1/f noise over all bins, which hides its slope.
            pink = model._replace(colour=PINK)
            if self.solve(pink).deviance < solution.deviance:
                return pink
        before = model.colour.log_density(bins)
        colour = fit_colour(bins, np.log(power) + before)
        change = before - colour.log_density(bins)
        if change.var() * bins.size > LOG_VARIANCE / 4 or colour == WHITE:  # else within its own error
            power *= np.exp(change)
            model = model._replace(colour=colour)
        limit = OUTLIER * np.sort(power)[power.size // 2] / math.log(2)
        if power.max() < limit:
            return model
        if not (free or model.wander) and model.cycles > 3 and abs(bins[power.argmax()] - model.cycles) < 2:
            return model._replace(wander=True)
        power[np.abs(bins[:, None] - model.tones).min(axis=1) < RESOLVED] = 0
        if power.max() < limit or len(model.spurs) == MOST_SPURS:
            return model
        spur = self._locate(solution, int(bins[power.argmax()]))
        if np.abs(model.tones - spur).min() < 1:
            return model
        return model._replace(spurs=(*model.spurs, spur), colour=solution.model.colour)

    def _locate(self, solution: Solution, peak: int) -> float:
        """Where the spur is that shows at bin `peak` of the residual."""
        model = solution.model
        top = (model.size - 1) // 2
        for edge, low, high in (
            (model.first, max(1, model.first - NOISE_BINS // 2), model.first),
            (model.last, model.last, min(top, model.last + NOISE_BINS // 2)),
        ):
            if abs(peak - edge) < 3:  # it may be the skirt of a spur outside
                strongest = low + int(np.abs(self.spectrum[low : high + 1]).argmax())
                if abs(self.spectrum[strongest]) > abs(self.spectrum[peak]):
                    return interpolate_peak(self.spectrum, model.size, strongest)
        trials = np.clip(peak + np.linspace(-0.6, 0.6, 9), 1, model.size / 2 - 0.5)
        shapes = transform(model.size, model.bins, trials)
        return float(trials[((solution.residual[:, None] @ shapes) ** 2).sum(axis=(0, 1)).argmax()])

    def _refine(self, solution: Solution, free: bool) -> Solution:
        """Gauss-Newton steps in the frequencies of the spurs and, with `free`, of the tone."""
        for _ in range(20 if free or solution.model.spurs else 0):
            model = solution.model
            slopes = frequency_slopes(solution)[1][..., 0 if free else 1 :]
            slopes = slopes.reshape(solution.residual.size, -1)
            curvature = slopes.T @ slopes + self.least_squares * np.eye(slopes.shape[1])
            step = np.linalg.solve(curvature, slopes.T @ solution.residual.ravel())
            if step @ curvature @ step < 0.01 * solution.variance:
                break
            step = np.concatenate([[] if free else [0], step / max(1, 3 * np.abs(step).max())])
            for fraction in (1, 0.25):
                cycles, *spurs = (np.array([model.cycles, *model.spurs]) + fraction * step).tolist()
                moved = model._replace(cycles=cycles, spurs=tuple(spurs))
                if _is_sound(moved) and (trial := self.solve(moved)).squares < solution.squares:
                    solution = trial
                    break
            else:
                break
        return solution


def _is_harmonic(spur: float, cycles: float, harmonics: int) -> bool:
    order = round(spur / cycles)
    return 2 <= order <= harmonics + 1 and abs(spur - order * cycles) < 1


def _is_sound(model: Model) -> bool:
    tones = np.sort(model.tones)
    return bool(tones[0] > 0.5 and tones[-1] < model.size / 2 - 0.25 and np.all(np.diff(tones) > 0.5))


def interpolate_peak(spectrum: NDArray[np.complex128], size: int, peak: int) -> float:
    """A lone tone's frequency from three bins (Jacobsen's estimator): a start for least squares."""
    offset = 0.0
    if 1 < peak < spectrum.size - 1:
        below, at, above = spectrum[peak - 1 : peak + 2].tolist()
        if curvature := 2 * at - below - above:
            offset = min(0.6, max(-0.6, ((below - above) / curvature).real))
    return min(peak + offset, size / 2 - 0.5)
