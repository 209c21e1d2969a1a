"""Turns a fit into rates with error bars, and into warnings where the spectra or the model fall short."""

import math
from collections.abc import Iterator

from labctl.analysis.errors import InputError
from labctl.analysis.estimate import Estimate
from labctl.analysis.spectroscopy.outline import AXIS_FIX, WIDE_LINE
from labctl.analysis.spectroscopy.solution import Solution
from labctl.analysis.theory.atoms.lab_units import transit_rate
from labctl.analysis.theory.wording import in_hertz

# Each key's name in words, and the unit in which it is printed with that unit's size.
RATE_NAMES = {
    "probe_rabi_hz": ("Probe Rabi frequency", "MHz", 1e6),
    "coupling_rabi_hz": ("Coupling Rabi frequency", "MHz", 1e6),
    "transit_hz": ("Transit", "kHz", 1e3),
    "dephasing_hz": ("Common dephasing", "kHz", 1e3),
    "own_dephasing_hz": ("Own dephasing", "kHz", 1e3),
    "total_dephasing_hz": ("Total dephasing", "kHz", 1e3),
    "density_per_m3": ("Density", "x 1e9 cm^-3", 1e15),
}
_LEAST_MISFIT = 3e-3  # of the line's height, rms: less is no reason to doubt the model
_DETERMINED = 1 / 3  # the greatest relative error
_NONSENSE = 0.12
_WRONG_AXIS = 1.5
_WIDEST_BEAM, _TRANSIT_SLACK = 5e-3, 3  # m; the formulas for transit differ by up to 2
_LEVEL_ERROR_DB = 0.4
_OFF_RESONANCE = 0.05  # line widths


def parameters(solution: Solution) -> dict[str, Estimate]:
    """A rate that the spectra do not determine has no value."""
    values = solution.values
    found = {
        key: estimate if (estimate.sigma or 0) < _DETERMINED * (estimate.value or 0) else Estimate(None)
        for key, estimate in rates(solution).items()
    }
    width = solution.model.outline.width
    found["rf_detuning_hz"] = Estimate(values["rf_detuning"], solution.sigma({"rf_detuning": 1})).scaled(
        width
    )
    for name in ("field_spread", "sublevel_share"):
        if name in values:
            found[name] = Estimate(abs(values[name]), solution.sigma({name: 1}))
    return found


def rates(solution: Solution) -> dict[str, Estimate]:
    """By the keys of `RATE_NAMES`, however large the error bar."""

    def widened(key: str, rate: Estimate) -> Estimate:
        doubt = solution.doubt(rate.value or 0, lambda rival: _local_rates(rival)[key].value or 0)
        return Estimate(rate.value, math.hypot(rate.sigma or 0, doubt))

    return {key: widened(key, rate) for key, rate in _local_rates(solution).items()}


def _local_rates(solution: Solution) -> dict[str, Estimate]:
    values = solution.values

    def part(name: str, factor: float, share: float = 1.0, by_share: float = 0.0) -> Estimate:
        sigma = solution.sigma({name: share, "own_share": by_share})
        return Estimate(share, sigma).scaled(math.exp(values[name]) * factor)

    hertz, own = 1 / math.tau, values["own_share"]
    return {
        "probe_rabi_hz": part("probe", hertz),
        "coupling_rabi_hz": part("coupling", hertz),
        "transit_hz": part("transit", hertz),
        "dephasing_hz": part("dephasing", hertz, 1 - own, -1),
        "own_dephasing_hz": part("dephasing", hertz, own, 1),
        "total_dephasing_hz": part("dephasing", hertz),
        "density_per_m3": part("density", 1),
    }


def rf_detuning(solution: Solution) -> float | None:
    """In Hz, where it is clear and large enough to matter."""
    value = solution.values["rf_detuning"]
    clear = abs(value) > max(_OFF_RESONANCE, 4 * solution.sigma({"rf_detuning": 1}))
    return value * solution.model.outline.width if clear else None


def slow_transit(solution: Solution) -> Iterator[str]:
    """A line shape that the model lacks can hide in a transit that no beam allows."""
    receiver, transit = solution.model.setup.receiver, _local_rates(solution)["transit_hz"]
    diameter = min(filter(None, (receiver.probe.diameter, receiver.coupling.diameter)), default=_WIDEST_BEAM)
    least = transit_rate(diameter, receiver.cell.temperature, receiver.atoms.mass) / math.tau
    if (transit.value or 0) + 2 * (transit.sigma or 0) < least / _TRANSIT_SLACK:
        yield (
            f"The fitted transit is far below the {in_hertz(least)} of a beam {1e3 * diameter:g} mm wide. "
            "The spectra may have a cause that the model lacks, such as a wide probe laser, and the error "
            "bars leave that out. Check the best LO with `labctl tune`."
        )


def require_sense(solution: Solution) -> None:
    if solution.misfit > _NONSENSE:
        raise InputError(
            "These are not the spectra of one four-level ladder: the best fit misses them by "
            f"{100 * solution.misfit:.0f} % of the line's height. Check the order of --levels, that all "
            "share one detector gain and one axis, and that each holds one slope of the ramp."
        )
    # The probe's decay is a ruler inside the line shape, though a coarse one.
    stretch = solution.values["axis"]
    if (
        abs(stretch) > max(math.log(_WRONG_AXIS), 4 * solution.sigma({"axis": 1}))
        and solution.misfit < _LEAST_MISFIT
    ):
        other = "probe" if solution.model.setup.laser == "coupling" else "coupling"
        raise InputError(
            "The frequency axis is wrong: the line shapes fit only if it is multiplied by about "
            f"{math.exp(stretch):.2g}. {AXIS_FIX} It must be in Hz of the light in the cell, not rad/s or "
            f"the seed of a doubled laser. If the {other} laser was scanned, give --laser {other}."
        )


def warnings(solution: Solution) -> Iterator[str]:
    model, values = solution.model, solution.values
    if solution.misfit > _LEAST_MISFIT:
        yield (
            f"The model misses the spectra by {100 * solution.misfit:.2g} % of the line's height, rms. The "
            f"error bars are {solution.inflation:.1f} times wider for it, and may still be too small. Look "
            "at the figure, and check the axis, --laser, the cell's length and the beams' diameters."
        )
    if len({each.label for each in model.spectra if each.level.on}) < 2:
        yield (
            "Too few RF levels to test the fit: with one, nothing checks the field or tells an uneven "
            "field from dephasing. Add a second level that splits the line."
        )
    if model.outline.width * model.setup.stretch > WIDE_LINE:
        yield (
            f"The EIT line is {in_hertz(model.outline.width)} wide, so the frequency axis may be wrong, and "
            f"every result with it. An axis in rad/s is 2 pi too long. {AXIS_FIX}"
        )
    if "axis" in solution.priors and not model.setup.axis_sigma:
        yield (
            "The line shapes fit better with the frequency axis multiplied by "
            f"{math.exp(values['axis']):.3g}, and the results include that. {AXIS_FIX}"
        )
    full = math.exp(values["gain"]) + model.outline.height * values["dark"]
    if model.setup.full and abs((ratio := full / model.setup.full) - 1) > max(
        0.02, 4 * model.setup.full_sigma
    ):
        yield (
            f"The spectra fit only if the light far from the line is {ratio:.3g} times what was given, and "
            "the results include that. Check how the transmission was normalised, "
            "cell.window_transmission, or --full and --dark. A wrong frequency axis can look the same."
        )
    errors = [
        20 / math.log(10) * values[f"level {index}"]
        for index, each in enumerate(model.spectra)
        if each.level.amplitude > 0
    ]
    if errors and max(errors) - min(errors) > _LEVEL_ERROR_DB:
        yield (
            f"The fields depart from the levels' ratios by {max(errors) - min(errors):.1f} dB, so the field "
            "at another level is that uncertain. Check --levels, and for an amplifier that compresses."
        )
    if (detuning := rf_detuning(solution)) is not None:
        yield (
            f"The doublets are lopsided, as from an RF field {in_hertz(abs(detuning))} off its "
            "transition. The prediction is for that detuning. Check lo.frequency."
        )
