"""Puts a fit's error budget and its agreement with the theory into words."""

from collections.abc import Mapping, Sequence

from labctl.analysis.fitting.room.budget import ADVICE, as_text, label
from labctl.analysis.fitting.room.room_fit import Level

GLASS_NOTE = "not included: glass, which can shift a length by 3 %. State [glass] in the bench file."


def level_text(level: Level) -> str:
    return f"{'below ' * level.is_limit}{level.db:.0f} dB"


def budget_rows(budgets: Mapping[str, Mapping[str, float]], *, has_glass: bool) -> list[tuple[str, ...]]:
    """`budgets` gives each term's share of the variance, by the parameter's name in a sentence."""
    rows: list[tuple[str, ...]] = [
        ("" if place else "Error budget", name, as_text(shares))
        for place, (name, shares) in enumerate(budgets.items())
    ]
    if rows and not has_glass:
        rows.append(("", "", GLASS_NOTE))
    return rows + [
        ("" if place else "Largest term", term, fix) for place, (term, fix) in enumerate(advice(budgets))
    ]


def advice(budgets: Mapping[str, Mapping[str, float]]) -> list[tuple[str, str]]:
    """The largest term of each parameter, and what would shrink it."""
    largest = dict.fromkeys(max(shares, key=shares.__getitem__) for shares in budgets.values())
    return [(label(term), ADVICE[term]) for term in largest]


def statement(
    verdict: str,
    values: Sequence[str],
    departure: Level,
    strays: Level,
    *,
    tolerance_db: float | None,
    has_glass: bool,
    simulated: bool,
) -> str:
    """One sentence for a paper. `values` are phrases such as "a length of 16.0 +/- 0.1 cm"."""
    share = 100 * 10 ** (departure.db / 20)
    size = f"{'less than ' * departure.is_limit}{departure.db:.0f} dB ({share:.2g} % rms)"
    allowed = seen = "noise"
    if tolerance_db is not None:
        allowed = f"noise and stray paths of {tolerance_db:g} dB"
        seen = f"noise and stray paths {'of about ' * (not strays.is_limit)}{level_text(strays)}"
    judgement = {
        "consistent": f"which is consistent with {seen}",
        "inconsistent": f"which {allowed} cannot explain",
        "inconclusive": "but does not test the theory",
    }[verdict]
    kind = "simulated" if simulated else "measured"
    text = f"The {kind} pattern departs from the fitted theory by {size}, {judgement}"
    if not values:
        return f"{text}."
    listed = " and ".join(filter(None, [", ".join(values[:-1]), values[-1]]))
    terms = "noise, stray paths, gain wander and angle jitter, " + (
        "and the glass" if has_glass else "but not the glass"
    )
    return f"{text}; the fit gives {listed} (one standard error, including {terms})."
