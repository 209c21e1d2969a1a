"""Puts a fit's error budget and its agreement with the theory into words."""

from collections.abc import Mapping, Sequence

from labctl.analysis.fitting.room.budget import ADVICE, as_text, label
from labctl.analysis.fitting.room.room_fit import Level

GLASS_NOTE = "not included: glass, which can shift a length by 3 %. State [glass] in the bench file."
MODEL_PHRASES = {
    "near field": "a near field",
    "near signal horn": "a near signal horn",
    "tapered": "a taper",
    "one reflection": "one reflection",
}


def level_text(level: Level) -> str:
    return f"{'below ' * level.is_limit}{level.db:.0f} dB"


def budget_rows(budgets: Mapping[str, Mapping[str, float]], *, has_glass: bool) -> list[tuple[str, ...]]:
    """`budgets` gives each term's share of the variance, by the parameter's name in a sentence."""
    rows: list[tuple[str, ...]] = [
        ("" if place else "Error budget", name, as_text(shares))
        for place, (name, shares) in enumerate(budgets.items())
    ]
    if not has_glass and {"length", "pitch"} & budgets.keys():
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
    asked: Sequence[str],
    found: Sequence[str],
    tolerance_db: float | None,
    further_terms: Mapping[str, bool],
    simulated: bool,
) -> str:
    """One sentence for a paper. `values` are phrases such as "a length of 16.0 +/- 0.1 cm".

    `asked` and `found` name what the model has beyond the theory, on request and because it fits better.
    `further_terms` tells which of the terms that must be stated are in the error bars.
    """
    share = 100 * 10 ** (departure.db / 20)
    size = f"{'less than ' * departure.is_limit}{departure.db:.0f} dB ({share:.2g} % rms)"
    allowed = seen = "noise"
    if tolerance_db is not None:
        allowed = f"noise and stray paths of up to {tolerance_db:g} dB"
        level = f"{'of about ' * (not strays.is_limit)}{level_text(strays)}"
        glass = ["the glass"] * further_terms["the glass"]
        seen = _listed(["noise", "gain wander", "angle jitter", *glass, f"stray paths {level}"])
    judgement = {
        "consistent": f"which is consistent with {seen}",
        "inconsistent": f"and is fitted better by a model with {_listed(found)}"
        if found
        else f"which {allowed} cannot explain",
        "inconclusive": "but does not test the theory",
    }[verdict]
    kind = "simulated" if simulated else "measured"
    theory = f"the fitted theory with {_listed(asked)}" if asked else "the fitted theory"
    text = f"The {kind} pattern departs from {theory} by {size}, {judgement}"
    if not values:
        return f"{text}."
    included = [term for term, stated in further_terms.items() if stated]
    terms = _listed(["noise", "stray paths", "gain wander", "angle jitter", *included])
    if left_out := [term for term in further_terms if term not in included]:
        terms += f", but not {' or '.join(left_out)}"
    model = f"the fit with {_listed(found)}" if found else "the fit"
    model = "that fit" if found and verdict == "inconsistent" else model
    return f"{text}; {model} gives {_listed(values)} (one standard error, including {terms})."


def _listed(phrases: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))
