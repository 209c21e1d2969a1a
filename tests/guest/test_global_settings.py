"""Importing labctl, fitting, plotting and reporting change none of the process's settings."""

import os
import subprocess
import sys
from pathlib import Path

RUN = Path(__file__).parents[1] / "promises" / "format-1"

# A fresh process, since this one has imported everything already.
SESSION = """
import logging, os, sys, threading, warnings

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize, scipy.special  # scipy adds filters for its own warnings when it is imported

matplotlib.use("svg")
matplotlib.rcParams["lines.linewidth"] = 7
plt.figure("the user's own")
np.seterr(divide="print")


def settings():
    loggers = [logging.root, logging.getLogger("labctl"), logging.getLogger("matplotlib")]
    return {
        "backend": matplotlib.get_backend(),
        "rcParams": dict(matplotlib.rcParams),
        "figures": (plt.get_fignums(), plt.gcf().axes),
        "numpy": (np.geterr(), np.get_printoptions(), np.random.get_state()[1].tolist()),
        "warnings": (list(warnings.filters), warnings.showwarning),
        "logging": [(each.level, list(each.handlers), each.propagate) for each in loggers],
        "environment": (dict(os.environ), os.getcwd(), list(sys.path)),
        "threads": threading.enumerate(),
    }


before = settings()
for step in (
    "import labctl",
    "labctl.fit(sys.argv[1])",
    "labctl.plot(sys.argv[1])",
    "labctl.report(sys.argv[1], 'report.html')",
    "labctl.predict('paper', {'cell.length': '15 cm'})",
):
    exec(step)
    after = settings()
    changed = {name: (before[name], after[name]) for name in before if before[name] != after[name]}
    assert not changed, f"{step} changed {changed}"
"""


def test_analysis_leaves_the_settings_alone(tmp_path):
    environment = {
        key: value for key, value in os.environ.items() if not key.startswith(("MPLBACK", "OPHYD"))
    }
    command = [sys.executable, "-c", SESSION, RUN]
    session = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert session.returncode == 0, session.stderr
    assert (tmp_path / "report.html").is_file()
