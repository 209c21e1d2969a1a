"""The parts of bench_sequences.py."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))  # for `foreign_devices`
