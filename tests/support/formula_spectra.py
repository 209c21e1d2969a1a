"""Readings of a tune-up made from formulas, which share nothing with the simulated bench."""

import numpy as np

from labctl.analysis.tuning.tune_readings import as_readings

HERTZ_PER_FIELD = 1443.48 * 8.47835e-30 / 6.62607e-34
FIELD, TUNING, WIDTH, CENTRE = 0.3, 400e6, 4e6, 1.5e6


def table(points):
    rows = [{"stage": "", "scan": 0, "clock": 0.1 * n, "lo_angle": 0.0} | p for n, p in enumerate(points)]
    return as_readings(rows, {})


def spectra(levels, *, shrink=1.0, beside=0.0, drift=0.0, jump=0.0, sign=1, squash=0.0, parts=([1], [1])):
    """Lorentzian lines at the dressed states' energies, which a scanned probe sees `shrink` as far apart.

    `parts` are the shares of the line, and the field that each feels.
    """
    random, points = np.random.default_rng(0), []
    shares, fields = np.array(parts)[:, :, None]

    def scan(stage, hertz, level=None, detuning=0.0):
        number, root = len(points), 0 if level is None else 10 ** (level / 20)
        rabi, off = FIELD * HERTZ_PER_FIELD * root / (1 + squash * root), detuning + beside
        lines = shrink * (np.array([-1, 1]) * np.hypot(rabi * fields, off) - off) / 2 if rabi else np.zeros(2)
        for x in hertz:
            laser = x + drift * 0.1 * len(points) + jump * (stage != "rest")
            light = 1 + 0.1 * (shares / (1 + (2 * (laser - CENTRE - lines) / WIDTH) ** 2)).sum()
            settings = {"piezo_offset_v": x / TUNING, "lo_level_dbm": level, "lo_detuning_hz": detuning}
            points.append(
                {"stage": stage, "scan": number, "dc": sign * random.normal(light, 5e-4)} | settings
            )

    scan("rest", np.zeros(5))
    scan("search", np.linspace(-60e6, 60e6, 41))
    scan("line", CENTRE - jump + np.linspace(-1, 1, 17) * WIDTH)
    for level in levels:
        scan("doublet", np.arange(-32e6, 32e6, 0.8e6), level)
    for detuning in (6e6, -6e6, 6e6):
        scan("axis", np.arange(-36e6, 36e6, 0.8e6), levels[-1], detuning)
    return table(points)
