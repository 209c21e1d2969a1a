import math
from pathlib import Path
from typing import Any

import click

from labctl.cli.options import Measure, bench_option, json_option, set_option
from labctl.cli.output import print_json, print_table, warn

_MOST_LOBES = 8

window_option = click.option(
    "--window",
    type=Measure("s"),
    default=10e-6,
    metavar="TIME",
    help="Time that the SNR is for.  [default: 10us]",
)


@click.command()
@bench_option
@set_option
@window_option
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=Path), help="Draw the patterns: .png, .pdf or .svg."
)
@json_option
def command(
    bench: str | None, overrides: tuple[str, ...], window: float, out: Path | None, as_json: bool
) -> None:
    """Say what a bench will see: pattern, SNR, noise and sensitivity.

    \b
    Example:
      labctl predict --bench lab --window 1ms
      labctl predict --set cell.segments=32 --set lo.distance=1m --out pattern.png
    """
    from labctl.results.bench_theory import predict

    prediction = predict(bench, overrides, window=window)
    if out:
        from labctl.analysis.figures.canvas import save_figure
        from labctl.analysis.figures.predicted_pattern import draw_prediction

        save_figure(draw_prediction(prediction), out)
    result = prediction.to_dict()
    if as_json:
        print_json(result)
    else:
        print_table(_rows(result) + ([("Figure", str(out))] if out else []))
    for warning in prediction.warnings:
        warn(warning)


def _rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    from labctl.analysis.theory.wording import with_prefix

    def known(key: str) -> bool:
        return result[key] is not None and math.isfinite(result[key])

    def show(key: str, template: str) -> str:
        return template.format(result[key]) if known(key) else "none"

    def scaled(key: str, unit: str) -> str:
        return with_prefix(result[key], unit) if known(key) else "none"

    def noise(*kinds: str) -> str:
        one_sided = 2 * sum(result[f"{kind}_density_a2_per_hz"] for kind in kinds)
        return f"{1e12 * math.sqrt(one_sided):.3g} pA/sqrt(Hz)"

    lobes = [f"{angle:.1f}" for angle in result["grating_lobes_deg"]]
    if len(lobes) > _MOST_LOBES:
        lobes = [lobes[0], f"{len(lobes) - 2} more", lobes[-1]]
    return [
        ("Atom model", result["atoms_model"]),
        ("Attenuation at the entrance", show("attenuation_per_m", "{:.4g} 1/m")),
        ("Slope at the entrance", show("slope_s_per_m", "{:.4g} s/m")),
        ("Gain at the bench's angles", show("gain", "{:.4g}")),
        (f"SNR in {scaled('window_s', 's')}", show("snr_db", "{:.2f} dB")),
        ("DC photocurrent", scaled("dc_a", "A")),
        ("Beat amplitude", scaled("beat_amplitude_a", "A peak")),
        ("Blackbody noise", noise("blackbody")),
        ("Shot noise", noise("shot")),
        ("Both", noise("blackbody", "shot") + "; detector and laser noise come on top"),
        ("Sensitivity on the beam", show("sensitivity_nv_per_cm_per_sqrt_hz", "{:.3g} nV/cm/sqrt(Hz)")),
        ("Beamwidth", show("hpbw_deg", "{:.2f} deg")),
        ("Beamwidth in a sweep of the LO", show("sweep_hpbw_deg", "{:.2f} deg")),
        ("First sidelobe", show("first_sidelobe_db", "{:.1f} dB")),
        ("Time to see it at an SNR of 10", scaled("sidelobe_time_s", "s")),
        ("Grating lobes", f"{', '.join(lobes)} deg" if lobes else "none"),
        ("Far field beyond", show("far_field_m", "{:.3g} m")),
    ]
