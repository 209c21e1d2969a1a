import math
from pathlib import Path
from typing import Any

import click

from labctl.cli.options import Measure, bench_option, json_option, set_option
from labctl.cli.output import print_json, print_table, warn

_MOST_LOBES = 8
_UNCALIBRATED = (
    "The atoms' rates are not measured, so the ranges are over plausible transit and dephasing.\n"
    "`labctl atoms --out` measures them from the bench's spectra."
)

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
    """Say what a bench will see: light, EIT line, best LO, pattern, SNR and noise.

    \b
    Example:
      labctl predict --bench typical --window 1ms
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
        if result["snr_range_db"]:
            click.echo(f"\n{_UNCALIBRATED}")
    for warning in prediction.warnings:
        warn(warning)


def _rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    from labctl.analysis.theory.wording import with_prefix

    def known(key: str) -> bool:
        return result[key] is not None and math.isfinite(result[key])

    def show(key: str, template: str) -> str:
        return template.format(result[key]) if known(key) else "none"

    def scaled(key: str, unit: str) -> str:
        return with_prefix(result[key], unit) if known(key) else lacking(key)

    def hertz(key: str) -> str:
        if not known(key):
            return lacking(key)
        return f"{result[key] / 1e6:.3g} MHz" if result[key] >= 999.5e3 else f"{result[key] / 1e3:.3g} kHz"

    def lacking(key: str) -> str:
        return f"none: {result['missing'][key]}" if key in result["missing"] else "none"

    def noise(*kinds: str) -> str:
        one_sided = 2 * sum(result[f"{kind}_density_a2_per_hz"] for kind in kinds)
        return f"{1e12 * math.sqrt(one_sided):.3g} pA/sqrt(Hz)"

    snr, best_lo = show("snr_db", "{:.2f} dB"), scaled("best_lo_field_v_per_m", "V/m")
    if levels := result["snr_range_db"]:
        null = ", or no beat at all" if result["snr_range_crosses_null"] else ""
        snr += f" (range {levels[0]:.1f} to {levels[1]:.1f} dB{null})"
    if fields := result["best_lo_field_range_v_per_m"]:
        best_lo += f" (range {' to '.join(with_prefix(field, 'V/m') for field in fields)})"
    sensitivity = show("sensitivity_nv_per_cm_per_sqrt_hz", "{:.3g} nV/cm/sqrt(Hz)")
    if result["sensitivity_is_floor"] and known("sensitivity_nv_per_cm_per_sqrt_hz"):
        sensitivity += ", a floor: expect a real bench to be worse"
    lasers = noise("laser") if result["laser_density_a2_per_hz"] else "none included"
    detector = noise("detector") if result["detector_density_a2_per_hz"] else "none included"
    lobes = [f"{angle:.1f}" for angle in result["grating_lobes_deg"]]
    if len(lobes) > _MOST_LOBES:
        lobes = [lobes[0], f"{len(lobes) - 2} more", lobes[-1]]
    return [
        ("Atom model", result["atoms_model"]),
        ("Attenuation at the entrance", show("attenuation_per_m", "{:.4g} 1/m")),
        ("Slope at the entrance", show("slope_s_per_m", "{:.4g} s/m")),
        ("Light on the detector", scaled("light_w", "W")),
        ("EIT height, RF off", scaled("eit_height_w", "W")),
        ("EIT width, coupling scanned", hertz("eit_width_hz")),
        ("Bandwidth (-3 dB)", hertz("bandwidth_hz")),
        ("Best LO field", best_lo),
        ("Gain at the bench's angles", show("gain", "{:.4g}")),
        (f"SNR in {scaled('window_s', 's')}", snr),
        ("DC photocurrent", scaled("dc_a", "A")),
        ("Beat amplitude", scaled("beat_amplitude_a", "A peak")),
        ("Blackbody noise", noise("blackbody")),
        ("Shot noise", noise("shot")),
        ("Laser noise", lasers),
        ("Detector noise", detector),
        ("All noise", noise("blackbody", "shot", "laser", "detector")),
        ("Sensitivity on the beam", sensitivity),
        ("Beamwidth", show("hpbw_deg", "{:.2f} deg")),
        ("Beamwidth in a sweep of the LO", show("sweep_hpbw_deg", "{:.2f} deg")),
        ("First sidelobe", show("first_sidelobe_db", "{:.1f} dB")),
        ("Time to see it at an SNR of 10", scaled("sidelobe_time_s", "s")),
        ("Grating lobes", f"{', '.join(lobes)} deg" if lobes else "none"),
        ("Far field beyond", show("far_field_m", "{:.3g} m")),
    ]
