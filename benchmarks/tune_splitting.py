"""How far the master equation's Autler-Townes splitting lies from the Rabi frequency, in several cells."""

import math
from dataclasses import replace

from scipy.optimize import brentq, minimize_scalar

from labctl.analysis.theory.response.photocurrent import transmitted_dc
from labctl.analysis.tuning.spectra import PULLING
from labctl.benchfile.load import load_bench

CELLS = (
    [],
    ["cell.density=1.5e10cm^-3"],
    ["coupling.rabi_frequency=0.89MHz"],
    ["coupling.rabi_frequency=10MHz"],
    ["probe.rabi_frequency=1MHz"],
    ["probe.rabi_frequency=15MHz"],
    ["atoms.transit=200kHz", "atoms.dephasing=1MHz"],
)
WIDTHS = (1.5, 2, 3, 6)  # the Rabi frequency, in widths of the EIT line
MEGAHERTZ = math.tau * 1e6


def errors(overrides):
    """The line's width in MHz, and the splitting's relative error at each of WIDTHS."""
    receiver = load_bench("lab", overrides).receiver()
    receiver = replace(receiver, signal=replace(receiver.signal, field=0))

    def light(detuning, rabi):
        lo = replace(receiver.lo, field=rabi * MEGAHERTZ / receiver.rabi_per_field)
        return float(transmitted_dc(replace(receiver, lo=lo), coupling_detuning=detuning * MEGAHERTZ))

    def splitting(rabi):
        options = {"xatol": 3e-4 * rabi}
        return 2 * minimize_scalar(lambda x: -light(x, rabi), bounds=(0, rabi), options=options).x

    half = (light(0, 0) + light(300, 0)) / 2
    width = 2 * brentq(lambda x: light(x, 0) - half, 0, 100, xtol=0.02)
    return width, [splitting(share * width) / (share * width) - 1 for share in WIDTHS]


def main():
    factors = []
    for overrides in CELLS:
        width, found = errors(overrides)
        factors += [error * share**2 for error, share in zip(found, WIDTHS, strict=True)]
        shown = ", ".join(f"{100 * e:+.2f} % at {share:g}" for e, share in zip(found, WIDTHS, strict=True))
        print(f"{' '.join(overrides) or 'lab'}: {width:.1f} MHz wide; {shown} widths", flush=True)
    print(
        f"{min(factors):+.2f} to {max(factors):+.2f} x (width / splitting)^2; the error bar takes {PULLING}"
    )


if __name__ == "__main__":
    main()
