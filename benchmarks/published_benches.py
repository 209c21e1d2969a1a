"""labctl against Jing et al. 2020 and Sedlacek et al. 2012, as the table of docs/theory.md.

Each bench is `typical` with the published inputs. Calibrating changes only the values that it prints.
Sedlacek's rubidium needs ARC.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq, least_squares, minimize_scalar

import labctl
from labctl.analysis.theory.planning.eit_line import eit_line
from labctl.analysis.theory.planning.lo_maxima import light_under
from labctl.benchfile.load import load_bench

MEGAHERTZ = math.tau * 1e6

# Nature Physics 16, 911. Its fields are rms, and peak here.
JING = {
    "probe.power": "120 uW",
    "probe.diameter": "1.7 mm",
    "coupling.power": "34 mW",
    "coupling.diameter": "2 mm",
    "cell.length": "5 cm",
    "cell.temperature": "25 degC",
    "lo.field": "424 mV/m",
    "signal.beat_frequency": "150 kHz",
}
JING_HEIGHT, JING_WIDTH = 5e-6, 7.9e6
JING_ROWS = (  # label, key of `predict`, unit, measured, dB for a factor of ten
    ("light on the detector (µW)", "light_w", 1e-6, 10, 10),
    ("EIT height (µW)", "eit_height_w", 1e-6, 5, 10),
    ("EIT width (MHz)", "eit_width_hz", 1e6, 7.9, None),
    ("best LO (mV/m)", "best_lo_field_v_per_m", 1e-3, 424, 20),
    ("bandwidth (kHz)", "bandwidth_hz", 1e3, "over 100", None),
    ("sensitivity at 150 kHz (nV/cm/√Hz)", "sensitivity_nv_per_cm_per_sqrt_hz", 1, 55, 20),
)

# Nature Physics 8, 819. The beams are flat, at the published Rabi frequencies.
SEDLACEK = {
    "atoms.states": "Rb87 5S1/2 5P3/2 53D5/2 54P3/2",
    "atoms.transit": "270 kHz",
    "atoms.dephasing": "350 kHz",  # half the lasers' width
    "cell.length": "7.5 cm",
    "cell.temperature": "298 K",
    "cell.density": "9.7e9 cm^-3",
    "probe.diameter": "none",
    "probe.rabi_frequency": "6 MHz",
    "coupling.diameter": "none",
    "coupling.rabi_frequency": "2 MHz",
    "coupling.detuning": "0 Hz",
    "lo.detuning": "1 MHz",  # the Earth's field
}
SEDLACEK_WIDTH = 4.5e6  # the middle of the published range
SEDLACEK_ROWS = (
    ("RF transition (GHz)", "transition", 1e9, "14.2330", None),
    ("EIT width, probe scanned (MHz)", "width", 1e6, "4 to 5", None),
    ("rise in a weak field (% of the EIT height)", "rise", 0.01, 4.5, None),
    ("field of the largest rise (mV/m)", "rise_field", 1e-3, 71.5, 20),
    ("field where the rise ends (mV/m)", "end_field", 1e-3, 140, 20),
)


def calibrate_jing():
    """The coupling's Rabi frequency and the own dephasing that give the published height and width."""
    start = load_bench("typical", JING).receiver()

    def misses(logs):
        rabi, own = np.exp(logs) * MEGAHERTZ
        atoms, coupling = replace(start.atoms, own_dephasing=own), replace(start.coupling, rabi=rabi)
        line = eit_line(replace(start, atoms=atoms, coupling=coupling))
        return np.log([line.height / JING_HEIGHT, line.width / JING_WIDTH])

    rabi, own = np.exp(least_squares(misses, [0.1, 0.1], diff_step=0.1, xtol=3e-3, gtol=1e-3).x)
    return {
        "coupling.rabi_frequency": f"{rabi:.3g} MHz",
        "atoms.own_dephasing": f"{own:.3g} MHz",
        "atoms.calibrated": True,
    }


def probe_scanned_width(receiver):
    def rise(detuning):
        tuned = replace(receiver, probe=replace(receiver.probe, detuning=math.tau * detuning))
        return light_under(tuned, 0) - light_under(_blocked(tuned), 0)

    half = rise(0) / 2
    return brentq(lambda x: rise(x) - half, 0, 2e7, xtol=1e4) - brentq(
        lambda x: rise(x) - half, -2e7, 0, xtol=1e4
    )


def sedlacek(receiver):
    """How the light at the line's centre rises in a weak field."""
    off = light_under(receiver, 0)
    height = off - light_under(_blocked(receiver), 0)

    def rise(field):
        return (light_under(receiver, field) - off) / height

    top = minimize_scalar(lambda field: -rise(field), bounds=(1e-3, 0.3), options={"xatol": 2e-4})
    rises = top.fun < 0
    return {
        "transition": receiver.atoms.rf_frequency,
        "width": probe_scanned_width(receiver),
        "rise": -top.fun if rises else None,
        "rise_field": top.x if rises else None,
        "end_field": brentq(rise, top.x, 1, xtol=2e-4) if rises else None,
    }


def calibrate_sedlacek(receiver):
    """A width gives only the sum of the two dephasings. Each is scaled by the same factor."""

    def scaled(factor):
        atoms = receiver.atoms
        rates = {"dephasing": factor * atoms.dephasing, "own_dephasing": factor * atoms.own_dephasing}
        return replace(receiver, atoms=replace(atoms, **rates))

    return scaled(
        brentq(lambda factor: probe_scanned_width(scaled(factor)) - SEDLACEK_WIDTH, 0, 10, xtol=0.01)
    )


def _blocked(receiver):
    return replace(receiver, coupling=replace(receiver.coupling, rabi=0.0))


def _print_rows(name, rows, columns):
    for label, key, unit, measured, per_decade in rows:
        cells = []
        for column in columns:
            value = column[key] and column[key] / unit
            cell = "none" if value is None else f"{value:.4f}" if key == "transition" else f"{value:.3g}"
            miss = f" ({per_decade * math.log10(value / measured):+.1f} dB)" if value and per_decade else ""
            cells.append(cell + miss)
        print(f"| {name}: {label} | {measured} | {' | '.join(cells)} |")


def main():
    print("| Quantity | Measured | Nothing fitted | Calibrated |\n|---|---|---|---|")
    fitted = calibrate_jing()
    _print_rows(
        "Jing", JING_ROWS, [labctl.predict("typical", JING | more).to_dict() for more in ({}, fitted)]
    )
    rubidium = load_bench("typical", SEDLACEK).receiver()
    calibrated = calibrate_sedlacek(rubidium)
    _print_rows("Sedlacek", SEDLACEK_ROWS, [sedlacek(rubidium), sedlacek(calibrated)])
    print(f"\nJing, calibrated: {fitted}")
    common, own = (rate / MEGAHERTZ for rate in (calibrated.atoms.dephasing, calibrated.atoms.own_dephasing))
    print(f"Sedlacek, calibrated: dephasing {common:.2f} MHz, own dephasing {own:.2f} MHz")


if __name__ == "__main__":
    main()
