"""Predicts and designs a receiver from a bench file. Nothing here touches an instrument."""

import math
from dataclasses import replace

from labctl.analysis.theory.planning.best_design import Design, design_receiver
from labctl.analysis.theory.planning.design_limits import Limits
from labctl.analysis.theory.planning.prediction import Prediction, predict_receiver
from labctl.analysis.theory.planning.tolerance import Spread, Tolerance, tolerance_study
from labctl.analysis.theory.response.closed_forms import PAPER_WINDOW
from labctl.benchfile.load import BenchSource, Overrides, load_bench


def predict(
    bench: BenchSource = None, overrides: Overrides = (), *, window: float = PAPER_WINDOW
) -> Prediction:
    """Predict a bench's light, EIT line, best LO, pattern, SNR and noise. Keys under `sim.` have no effect.

    Parameters
    ----------
    bench : str, Path or BenchConfig, optional
        A bench file or a preset. The default is `./bench.toml`, or else the preset "paper".
    overrides : mapping, or sequence of "KEY=VALUE"
        Changes to that bench.
    window : float
        The length of one measurement in seconds, for the SNR.

    Returns
    -------
    Prediction
        `to_dict()` gives the fields of `labctl predict --json`, with the unit in each key.

    Examples
    --------
    >>> import labctl
    >>> short, long = (labctl.predict("paper", [f"cell.length={cm}cm"]).to_dict() for cm in (8, 16))
    >>> round(short["hpbw_deg"] / long["hpbw_deg"])
    2
    """
    config = load_bench(bench, overrides)
    prediction = predict_receiver(config.receiver(), window, calibrated=config.atoms.calibrated)
    return replace(prediction, warnings=(*config.contradictions(), *prediction.warnings))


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
    """Find the cell length, segments, gap and LO level with the best SNR, within the LO's power limit.

    Parameters
    ----------
    bench : str, Path or BenchConfig, optional
        A bench file or a preset. The default is `./bench.toml`, or else the preset "paper".
    overrides : mapping, or sequence of "KEY=VALUE"
        Changes to that bench.
    band : (float, float), optional
        The lowest and the highest frequency to receive, in Hz.
    beamwidth_deg : float, optional
        The half-power beamwidth to aim for, in degrees.
    overall_length : float, optional
        The greatest length of the cell with its gaps, in metres.
    least_gap : float, optional
        The smallest gap between segments, in metres.
    window : float
        The length of one measurement in seconds, for the SNR.

    Returns
    -------
    Design
        In SI units. `to_dict()` gives the fields of `labctl design --json`.

    Examples
    --------
    >>> import labctl
    >>> 0.01 < labctl.design("paper").to_dict()["length"]["exact_m"] < 1
    True
    """
    config = load_bench(bench, overrides)
    headroom_db = config.instruments.lo.max_power - config.lo.power
    width = None if beamwidth_deg is None else math.radians(beamwidth_deg)
    limits = Limits(band, width, overall_length, least_gap, config.lo.field * 10 ** (headroom_db / 20))
    keep_gap, calibrated = config.cell.gap != "auto", config.atoms.calibrated
    best = design_receiver(config.receiver(), limits, window, keep_gap=keep_gap, calibrated=calibrated)
    return replace(best, warnings=(*config.contradictions(), *best.warnings))


def tolerance(
    bench: BenchSource = None, overrides: Overrides = (), *, spread: Spread, trials: int = 200, seed: int = 0
) -> Tolerance:
    """What a random spread between the bench's segments does to its gain and its sidelobes."""
    return tolerance_study(load_bench(bench, overrides).receiver(), spread, trials, seed)
