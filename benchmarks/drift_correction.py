"""With 10 % of gain drift over a sweep: how far the fit lies from the truth, in its own error bars."""

import argparse
import tempfile
from dataclasses import replace

import numpy as np

import labctl
from labctl.analysis.theory.response.aperture import beat_amplitude
from labctl.runs.sweep_data import columns

POINTS, REFERENCE_EVERY = 61, 10
DRIFT = 0.00135  # for each second; the points take about 72 s


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    pulls, drifts, verdicts = {"corrected": [], "raw": []}, [], []
    for seed in range(parser.parse_args().runs):
        angle = np.random.default_rng(seed).uniform(-30, 30)
        hidden = {"sim.signal.angle": f"{angle} deg", "sim.flaws.power_drift": f"{DRIFT}/s"}
        with (
            labctl.open_bench("paper", hidden, sim=True, seed=seed) as bench,
            tempfile.TemporaryDirectory() as data,
        ):
            run = labctl.sweep(bench, points=POINTS, reference_every=REFERENCE_EVERY, data=data)
            table, [pattern] = columns(run), run.patterns()
        drifts.append(table["gain"][-1] / table["gain"][0] - 1)
        # The amplitude is that of the time at which the horn crosses the beam.
        crossing = np.average(table["time_s"], weights=table["raw_amplitude_v"] ** 2)
        on_beam = beat_amplitude(bench.config.truth().receiver(), lo_angle=np.radians(angle))
        amplitude = bench.rack.bench.detector_gain * on_beam * np.exp(DRIFT * crossing)
        raw = replace(pattern, value=table["raw_amplitude_v"], sigma=table["raw_sigma_v"])
        for name, source in (("corrected", pattern), ("raw", raw)):
            result = labctl.fit(source, frequency=bench.receiver.frequency)
            fitted = [result.parameters[key] for key in ("signal_angle_deg", "length_m", "amplitude_v")]
            pulls[name].append(
                [(e.value - true) / e.sigma for e, true in zip(fitted, (angle, 0.16, amplitude), strict=True)]
            )
            verdicts += [result.verdict] * (name == "corrected")
    print(
        f"drift {100 * np.mean(drifts):.1f} %; {verdicts.count('consistent')} of {len(verdicts)} consistent"
    )
    for name, values in pulls.items():
        for parameter, column in zip(("angle", "length", "amplitude"), np.transpose(values), strict=True):
            error = column.std() / np.sqrt(column.size)
            print(f"{name} {parameter}: pull {column.mean():+.2f} +/- {error:.2f}, spread {column.std():.2f}")


if __name__ == "__main__":
    main()
