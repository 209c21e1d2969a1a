"""Splits each parameter's variance among noise and the room's flaws, and says how to shrink the largest."""

from collections.abc import Mapping

import numpy as np

from labctl.analysis.fitting.room.least_squares import LeastSquares, Scatter
from labctl.analysis.fitting.room.room_fit import RoomFit
from labctl.analysis.theory.arrays import Floats

ADVICE = {
    "noise": "Measure longer: four times the time halves that part.",
    "stray_paths": "More time will not help. Add absorber, or fit sweeps at several signal angles jointly.",
    "gain_wander": "A longer window will not help. Sweep faster and repeat, or use --reference-every.",
    "angle_jitter": "A longer window will not help. Take more points, or stiffen the rail.",
    "glass": "More time will not help. Only a thinner or narrower tube would.",
    "rail_zero": "More time will not help. Align the rail's zero with the cell's normal more closely.",
}


def variance_shares(room: RoomFit) -> dict[str, Floats]:
    """For each term, its share of each coordinate's variance.

    Noise has the variance that it would leave without a room. The rest is split as the flaws would move
    a fit that ignored them.
    """
    model, fit, layout = room.model, room.best, room.solution.problem.layout
    count = model.parameters.size
    quiet = LeastSquares(model, 0.0, Scatter(noise=fit.scatter.noise))
    without_room = quiet.covariances[0]
    noise = np.diag(without_room)
    if layout.zero_sigma:
        zero = model.parameters.tolist().index(layout.index("rail_zero"))
        noise = np.maximum(noise - without_room[zero] ** 2 / without_room[zero, zero], 0)
    terms = {"noise": noise, "rail_zero": np.diag(without_room) - noise}

    weights = without_room @ (model.slopes[:, :count] * (quiet.slope / quiet.variance)[:, None]).T
    strays = room.mean_strays + room.glass + 1e-300
    typical = LeastSquares(model, strays, fit.scatter)
    signal = sum(((weights[:, b.rows] @ typical.stray_basis(b)) ** 2).sum(axis=1) for b in model.blocks)
    lo_paths, jitter, flicker = (weights**2 @ variance for variance in fit.scatter_variances())
    flaws = {
        "stray_paths": signal * room.mean_strays / strays + lo_paths,
        "gain_wander": room.wander**2 * (((weights * fit.slope) @ model.slopes[:, count:]) ** 2).sum(axis=1)
        + flicker,
        "angle_jitter": jitter,
        "glass": signal * room.glass / strays,
    }
    added = np.maximum(
        (np.diag(room.covariance) - room.from_glass)[model.parameters] - np.diag(without_room), 0
    )
    terms |= {name: added * part / (sum(flaws.values()) + 1e-300) for name, part in flaws.items()}
    terms["glass"] += room.from_glass[model.parameters]
    shares = {name: np.zeros(room.x.size) for name in ADVICE}
    for name, part in terms.items():
        shares[name][model.parameters] = part / (sum(terms.values()) + 1e-300)
    return shares


def scatter_from_room(room: RoomFit) -> Floats:
    """The standard deviation of each used reading's amplitude that the room's flaws cause."""
    model, scatter = room.model, room.best.scatter
    paths = (room.mean_strays + room.glass + scatter.lo_paths / 2) * model.collected / 2
    jitter = scatter.jitter * model.by_angle**2 / (4 * model.power + 1e-300)
    return np.asarray(np.sqrt(paths + (room.wander**2 + scatter.flicker) * model.beam + jitter))


def as_text(shares: Mapping[str, float]) -> str:
    ranked = sorted(shares.items(), key=lambda item: -item[1])
    return ", ".join(f"{label(name)} {100 * share:.0f} %" for name, share in ranked if share >= 0.005)


def label(term: str) -> str:
    return term.replace("_", " ")
