"""The theory for a bench file, as short Python calls. Nothing here touches an instrument."""

import math

from labctl.analysis.theory.planning.best_design import Design, design_receiver
from labctl.analysis.theory.planning.design_limits import Limits
from labctl.analysis.theory.planning.prediction import Prediction, predict_receiver
from labctl.analysis.theory.planning.tolerance import Spread, Tolerance, tolerance_study
from labctl.analysis.theory.response.closed_forms import PAPER_WINDOW
from labctl.benchfile.load import BenchSource, Overrides, load_bench


def predict(
    bench: BenchSource = None, overrides: Overrides = (), *, window: float = PAPER_WINDOW
) -> Prediction:
    """Pattern, SNR in `window` seconds, noise and warnings for the bench as the user believes it to be."""
    return predict_receiver(load_bench(bench, overrides).receiver(), window)


def design(
    bench: BenchSource = None,
    overrides: Overrides = (),
    *,
    band: tuple[float, float] | None = None,
    beamwidth_deg: float | None = None,
    overall_length: float | None = None,
    least_gap: float | None = None,
    window: float = PAPER_WINDOW,
) -> Design:
    """The best length, segments, gap and LO level, in SI units. The LO stays within its generator's limit."""
    config = load_bench(bench, overrides)
    headroom_db = config.instruments.lo.max_power - config.lo.power
    width = None if beamwidth_deg is None else math.radians(beamwidth_deg)
    limits = Limits(band, width, overall_length, least_gap, config.lo.field * 10 ** (headroom_db / 20))
    return design_receiver(config.receiver(), limits, window, keep_gap=config.cell.gap != "auto")


def tolerance(
    bench: BenchSource = None, overrides: Overrides = (), *, spread: Spread, trials: int = 200, seed: int = 0
) -> Tolerance:
    """What a random spread between the bench's segments does to its gain and its sidelobes."""
    return tolerance_study(load_bench(bench, overrides).receiver(), spread, trials, seed)
