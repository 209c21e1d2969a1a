"""labctl predict"""

from pathlib import Path
from typing import Any

import click

from labctl.cli.options import Measure, bench_option, json_option, set_option
from labctl.cli.output import print_json, print_table, warn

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
    labctl predict --bench lab --window 1ms
    labctl predict --set cell.segments=32 --set lo.distance=1m --out pattern.png
    """
    from labctl.prediction import predict

    prediction = predict(bench, overrides, window=window)
    if out:
        from labctl.analysis.figures.canvas import save_figure
        from labctl.analysis.figures.prediction import draw_prediction

        save_figure(draw_prediction(prediction), out)
    result = prediction.to_dict()
    if as_json:
        print_json(result)
    else:
        print_table(_rows(result) + ([("Figure", str(out))] if out else []))
    for warning in prediction.warnings:
        warn(warning)


def _rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    def show(key: str, template: str) -> str:
        value = result[key]
        return "none" if value is None or abs(value) == float("inf") else template.format(value)

    lobes = [f"{angle:.1f}" for angle in result["grating_lobes_deg"]]
    return [
        ("Atom model", result["atoms_model"]),
        ("Attenuation at the entrance", show("attenuation_per_m", "{:.4g} 1/m")),
        ("Slope at the entrance", show("slope_s_per_m", "{:.4g} s/m")),
        ("Gain at the bench's angles", show("gain", "{:.4g}")),
        (f"SNR in {result['window_s']:g} s", show("snr_db", "{:.2f} dB")),
        ("DC photocurrent", show("dc_a", "{:.3g} A")),
        ("Beat amplitude", show("beat_amplitude_a", "{:.3g} A peak")),
        ("Blackbody noise", show("blackbody_density_a2_per_hz", "{:.3g} A^2/Hz")),
        ("Shot noise", show("shot_density_a2_per_hz", "{:.3g} A^2/Hz")),
        ("Sensitivity on the beam", show("sensitivity_nv_per_cm_per_sqrt_hz", "{:.3g} nV/cm/sqrt(Hz)")),
        ("Beamwidth", show("hpbw_deg", "{:.2f} deg")),
        ("Beamwidth in a sweep of the LO", show("sweep_hpbw_deg", "{:.2f} deg")),
        ("First sidelobe", show("first_sidelobe_db", "{:.1f} dB")),
        ("Time to see it at 10 dB", show("sidelobe_time_s", "{:.2g} s")),
        ("Grating lobes", f"{', '.join(lobes)} deg" if lobes else "none"),
        ("Far field beyond", show("far_field_m", "{:.3g} m")),
    ]
