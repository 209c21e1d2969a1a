"""`labctl tune` with hidden path losses, and a hidden laser offset or hidden rates, against the truth."""

import argparse
import math
import tempfile
import time
from dataclasses import replace

import numpy as np

import labctl
from labctl.acquisition.tuning import tune
from labctl.analysis.theory.planning.lo_maxima import WEAK_SIGNAL, steady_maxima
from labctl.analysis.theory.planning.maximise import best_between
from labctl.analysis.theory.response.aperture import background, beat_amplitude
from labctl.analysis.theory.response.fields import grid_for
from labctl.analysis.theory.response.sensitivity import snr


def hidden(seed, preset):
    """Each path is 8 dB weaker to 3 dB stronger than the bench file says."""
    random = np.random.default_rng(seed)
    lo, signal = 10 ** (random.uniform(-8, 3, 2) / 20)
    if preset == "typical":
        return {
            "sim.lo.field": f"{200 * lo:.1f} mV/m",
            "sim.signal.field": f"{5 * signal:.2f} mV/m",
            "sim.atoms.dephasing": f"{random.uniform(0.1, 1):.2f} MHz",
            "sim.atoms.own_dephasing": f"{random.uniform(0.1, 1.5):.2f} MHz",
        }
    return {
        "sim.lo.field": f"{80 * lo:.1f} mV/m",
        "sim.signal.field": f"{1.5 * signal:.2f} mV/m",
        "sim.coupling.detuning": f"{random.uniform(-4, 4):.2f} MHz",
        "sim.signal.angle": f"{random.uniform(-30, 30):.1f} deg",
    }


def mean_field(receiver, room, role):
    """A horn's field along the cell over that which it would have with no glass and no room."""
    grid, horn = grid_for(receiver, 2), getattr(receiver, role)
    direct = room.wave(grid.z, receiver.wavelength, horn.angle, horn.distance)
    return float(grid.integral(np.abs(direct + room.strays(receiver, grid, role)))) / receiver.cell.length


def compare(bench, results):
    """The found and the true value of each estimate, the SNR lost in dB, and the LO level's error in dB."""
    config, gain = bench.config, bench.rack.bench.detector_gain
    truth = config.truth()
    receiver = truth.receiver()
    receiver = replace(receiver, lo=replace(receiver.lo, angle=receiver.signal.angle))
    room = bench.rack.bench.room
    at_rest = replace(receiver, lo=replace(receiver.lo, angle=math.radians(results["autler_townes"].angle)))
    lo, signal = (
        horn.field / 10 ** (horn.power / 20) * mean_field(at_rest, room, role)
        for role, horn in (("lo", truth.lo), ("signal", truth.signal))
    )

    def driven(field):
        return replace(receiver, lo=replace(receiver.lo, field=field))

    chosen = driven(lo * 10 ** (results["lo"].level.value / 20))
    strongest = lo * 10 ** (config.instruments.lo.max_power / 20)
    # The best of the upper maximum, which is the one that survives other rates.
    weakest = max(truth.signal.field / WEAK_SIGNAL, steady_maxima(receiver)[-1][0] / 2.5)
    best = driven(best_between(lambda field: snr(driven(field)), weakest, strongest))
    light, flaws = background(chosen), config.sim.flaws
    density = 2 * light.density + flaws.intensity_noise * light.dc**2 + flaws.detector_noise
    responsivity = float(beat_amplitude(chosen)) / truth.signal.field
    pairs = {
        "LO field": (results["autler_townes"].field, lo),
        "signal field": (results["signal_path"].field, signal),
        "tuning": (results["eit"].tuning, 500e6),
        "lock offset": (results["eit"].lock_offset, truth.coupling.detuning),
        "responsivity": (results["sensitivity"].responsivity, gain * responsivity),
        "sensitivity, against that without the scope's noise": (
            results["sensitivity"].sensitivity,
            math.sqrt(density) / responsivity,
        ),
    }
    return pairs, 10 * math.log10(snr(best) / snr(chosen)), 20 * math.log10(chosen.lo.field / best.lo.field)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=16)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--bench", choices=["lab", "typical"], default="lab")
    arguments = parser.parse_args()
    errors, losses, costs = {}, [], []
    for seed in range(arguments.first, arguments.first + arguments.runs):
        with labctl.open_bench(arguments.bench, hidden(seed, arguments.bench), sim=True, seed=seed) as bench:
            began = time.process_time()
            with tempfile.TemporaryDirectory() as data:
                outcome = tune(bench, data=data)
                costs.append((time.process_time() - began, outcome.bench_seconds))
            pairs, loss, miss = compare(bench, outcome.results)
        losses.append(loss)
        for name, (found, true) in pairs.items():
            errors.setdefault(name, []).append((found.value - true, found.sigma, true))
        lo, signal = (
            100 * (pairs[name][0].value / pairs[name][1] - 1) for name in ("LO field", "signal field")
        )
        print(
            f"{', '.join(hidden(seed, arguments.bench).values())}: "
            f"LO field {lo:+.2f} %, signal field {signal:+.2f} %, "
            f"SNR lost {loss:.2f} dB, level {miss:+.2f} dB from the best",
            flush=True,
        )
    for name, rows in errors.items():
        error, sigma, true = np.transpose(rows)
        unit, scale = ("kHz", 1e-3) if name == "lock offset" else ("%", 100 / true)
        print(
            f"{name}: worst error {np.abs(error * scale).max():.2f} {unit}, median sigma "
            f"{np.median(sigma * scale):.2f} {unit}, rms pull {np.sqrt(np.mean((error / sigma) ** 2)):.2f}"
        )
    cpu, seconds = np.median(costs, axis=0)
    print(
        f"SNR lost: {max(losses):.2f} dB at worst. Median: {seconds:.0f} s of bench time, {cpu:.1f} s of CPU"
    )


if __name__ == "__main__":
    main()
