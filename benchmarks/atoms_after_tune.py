"""On `typical` with hidden rates: `tune`, `atoms --out` and `predict` against the sweep that follows."""

import argparse
import math
import sys
import tempfile
from pathlib import Path

import numpy as np

import labctl

MOST_ERROR_DB = 1.0
RANGES_HZ = {"transit": (20e3, 150e3), "dephasing": (50e3, 1e6), "own_dephasing": (50e3, 1.5e6)}


def one_bench(seed, folder):
    """The SNR in dB that is predicted before and after the calibration, and the one that is measured."""
    random = np.random.default_rng(seed)
    hidden = {
        f"sim.atoms.{name}": f"{math.exp(random.uniform(*np.log(ends))):.0f} Hz"
        for name, ends in RANGES_HZ.items()
    }
    out = Path(folder) / "calibrated.toml"
    with labctl.open_bench("typical", hidden, sim=True, seed=seed) as bench:
        labctl.tune(bench, data=folder)
        run = labctl.sweep(bench, -1, 1, 11, data=folder)
        window = bench.config.instruments.digitizer.window
    fit = labctl.atoms(data=folder, out=out)
    before, after = (labctl.predict(each, window=window).to_dict()["snr_db"] for each in ("typical", out))
    measured = float(np.mean(run.table()["digitizer_snr"]))
    print(f"{seed:3}", *hidden.values(), *fit.warnings)
    return before, after, measured


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", default=range(4))
    errors = []
    for seed in parser.parse_args().seeds:
        with tempfile.TemporaryDirectory() as folder:
            before, after, measured = one_bench(seed, folder)
        print(
            f"    measured {measured:.2f} dB; predicted {after:.2f} dB, and {before:.2f} dB before",
            flush=True,
        )
        errors.append(abs(after - measured))
    return 0 if max(errors) <= MOST_ERROR_DB else 1


if __name__ == "__main__":
    sys.exit(main())
