"""The peak memory of a whole `labctl fit` process on a table of 190,000 rows. It needs Linux or macOS."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROWS = 190_000


def main():
    rng, angles = np.random.default_rng(0), np.linspace(-60, 60, ROWS)
    field = np.sinc(3.707 * (np.sin(np.radians(angles)) - 0.1)) + [0.01, 0.01j] @ rng.normal(size=(2, ROWS))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "long.csv")
        header = "angle (deg),amplitude (V)"
        np.savetxt(path, np.c_[angles, abs(field)], "%.6f", ",", header=header, comments="")
        subprocess.run([sys.executable, "-m", "labctl", "fit", path, "--frequency", "6.9458GHz"], check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(f"{ROWS:,} rows: {peak:.0f} MB at the peak")


if __name__ == "__main__":
    main()
