"""Sweeps through each spectrum analyser's driver: do the error bars cover a hidden truth, and the nulls?"""

import argparse
import logging
import math
import tempfile
from collections import Counter

import numpy as np
from scipy import stats

import labctl
from labctl.analysis.theory.response.aperture import beat_amplitude
from labctl.benchfile.load import load_bench
from labctl.runs.sweep_data import columns

DRIVERS = ("keysight-xseries", "rohde-schwarz-fsv")
# The signal below the preset's in dB, and the averages. A weak one leaves the sidelobes in the noise.
CASES = {"strong": (0, 1), "weak": (25, 1), "weak, averaged": (28, 3)}
POINTS = 25
NULL_SIGMAS = 2  # a point counts as in a null where the true beat is below this, in one window


def trial(seed, driver, weaker, averages):
    """The pulls of the angle and the length, the verdict, and each null's place in its assumed law."""
    random = np.random.default_rng(seed)
    truth = {"signal_angle_deg": random.uniform(-10, 10), "length_m": random.uniform(0.15, 0.17)}
    field = load_bench("paper").signal.field * 10 ** (-weaker / 20)
    overrides = {
        "instruments.digitizer": {"driver": driver, "dc_block": True, "averages": averages},
        "signal.field": f"{field} V/m",
        "sim.signal.angle": f"{truth['signal_angle_deg']} deg",
        "sim.cell.length": f"{truth['length_m']} m",
    }
    with (
        tempfile.TemporaryDirectory() as data,
        labctl.open_bench("paper", overrides, sim=True, seed=seed) as bench,
    ):
        run, simulated = labctl.sweep(bench, -36, 36, POINTS, data=data), bench.rack.bench
        table, result = columns(run), labctl.fit(run)
    beat = simulated.detector_gain * beat_amplitude(
        simulated.truth, lo_angle=np.radians(table["lo_angle_deg"])
    )
    read, true = table["amplitude_v"] / table["sigma_v"], beat / table["sigma_v"]
    places = stats.ncx2.cdf(read**2, 2 * averages, true**2)[true < NULL_SIGMAS * math.sqrt(averages)]
    found = [(result.parameters[name], value) for name, value in truth.items()]
    # The whole error bar also allows for stray paths, which this bench lacks. Noise alone must cover too.
    pulls = [
        [(estimate.value - value) / sigma for sigma in (estimate.sigma, estimate.sigma_noise)]
        for estimate, value in found
        if estimate.sigma and estimate.sigma_noise
    ]
    return pulls, result.verdict, places, 20 * math.log10(true.max() / math.sqrt(averages))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweeps", type=int, default=20, help="for each driver and case")
    count = parser.parse_args().sweeps
    logging.getLogger("labctl").addHandler(logging.NullHandler())
    seeds = iter(range(10**6))
    for case, settings in CASES.items():
        for driver in DRIVERS:
            pulls, verdicts, places, snrs = zip(
                *(trial(next(seeds), driver, *settings) for _ in range(count)), strict=True
            )
            places = np.concatenate(places)
            print(f"{driver}, {case}, peak SNR {np.median(snrs):.0f} dB: {dict(Counter(verdicts))}")
            for name, sizes in zip(
                ("sigma", "sigma_noise"), np.abs([pair for each in pulls for pair in each]).T, strict=True
            ):
                print(
                    f"  {name}: {(sizes < 1).sum()} of {len(sizes)} within 1, {(sizes < 2).sum()} within 2, "
                    f"rms pull {np.sqrt(np.mean(sizes**2)):.2f}"
                )
            if len(places):
                print(f"  {len(places)} points in nulls, p = {stats.kstest(places, 'uniform').pvalue:.2f}")


if __name__ == "__main__":
    main()
