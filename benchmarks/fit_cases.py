"""Sweeps with a known truth, and their likelihood and Cramer-Rao bound. No code of labctl is behind them."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

FREQUENCY = 6.9458e9
WAVELENGTH = 299_792_458 / FREQUENCY
ANGLES = np.linspace(-60, 60, 121)
MEASURABLE = 0.1  # a size counts in the RMS error where its bound is within this share of it


@dataclass(frozen=True)
class Cell:
    """Metres and degrees. `length` is the total vapor."""

    angle: float
    length: float
    segments: int = 1
    pitch: float = 0.0
    amplitude: float = 1.0

    @property
    def truth(self):
        pitch = {"pitch_m": self.pitch} if self.segments > 1 else {}
        return {"signal_angle_deg": self.angle, "length_m": self.length, **pitch}

    @property
    def vector(self):
        return np.array([self.amplitude, *self.truth.values()])

    def at(self, vector):
        return replace(self, **dict(zip(("amplitude", "angle", "length", "pitch"), vector, strict=False)))

    def centres(self):
        return (np.arange(self.segments) - (self.segments - 1) / 2) * self.pitch

    def plane(self, angles=ANGLES):
        """The amplitude for plane waves, as a sum over the segments."""
        u = (math.sin(math.radians(self.angle)) - np.sin(np.radians(angles))) / WAVELENGTH
        array = np.cos(math.tau * np.outer(u, self.centres())).mean(axis=1) if self.segments > 1 else 1
        return np.abs(self.amplitude * np.sinc(u * self.length / self.segments) * array)

    def integral(self, angles=ANGLES, *, lo_distance=1e6, tilt=0.0, echo=(0.0, 0.0)):
        """The amplitude by the midpoint rule. `echo` is a second signal: its complex weight and its angle."""
        steps = 600 // self.segments
        within = ((np.arange(steps) + 0.5) / steps - 0.5) * self.length / self.segments
        z, k = (self.centres()[:, None] + within).ravel(), math.tau / WAVELENGTH
        signal = sum(w * np.exp(-1j * k * z * math.sin(math.radians(a))) for w, a in ((1, self.angle), echo))
        path = np.sqrt(lo_distance**2 + z**2 + 2 * lo_distance * np.outer(np.sin(np.radians(angles)), z))
        weight = np.exp(tilt * np.linspace(-0.5, 0.5, z.size))
        return self.amplitude * np.abs(np.exp(1j * k * (path - lo_distance)) @ (weight * signal)) / z.size


def random_cell(rng, segmented):
    """6 to 50 cm, within 50 deg of the normal, with the paper's gap."""
    length, segments = rng.uniform(0.06, 0.5), int(rng.choice([2, 4, 8, 16, 32])) if segmented else 1
    pitch = max(WAVELENGTH / 2, length / segments + WAVELENGTH / 4)
    return Cell(rng.uniform(-50, 50), length, segments, pitch)


def noise_at(snr_db):
    """The sigma of each quadrature, for a peak of 1."""
    return 10 ** (-snr_db / 20)


def measure(rng, amplitude, sigma, captures=1):
    """Magnitudes of the signal plus complex noise. Captures are averaged in power."""
    real, imaginary = sigma * math.sqrt(captures) * rng.standard_normal((2, captures, amplitude.size))
    return np.sqrt(((amplitude + real) ** 2 + imaginary**2).mean(axis=0))


def seeded_sweep(snr_db, segmented, seed):
    """The cell and the readings of one case of the accuracy study."""
    rng = np.random.default_rng([2026, snr_db, segmented, seed])
    cell = random_cell(rng, segmented)
    return cell, measure(rng, cell.plane(), noise_at(snr_db))


def rice_cost(readings, amplitude, sigma):
    """The negative log likelihood, but for a constant."""
    bessel = special.i0e(readings * amplitude / sigma**2)
    return float(np.sum((readings - amplitude) ** 2 / (2 * sigma**2) - np.log(bessel / sigma**2)))


def cost_near_truth(cell, readings, sigma, angles=ANGLES):
    """The likelihood's optimum that a local search reaches from the truth."""
    scale = np.minimum(cramer_rao(cell, sigma, as_vector=True), 0.1 * np.maximum(np.abs(cell.vector), 0.01))

    def cost(step):
        trial = cell.at(cell.vector + scale * step)
        pitch = max(trial.pitch, trial.length / trial.segments)  # segments cannot overlap
        return rice_cost(readings, replace(trial, pitch=pitch).plane(angles), sigma)

    return optimize.minimize(cost, np.zeros(scale.size), method="L-BFGS-B", tol=1e-6).fun


def _rice_information():
    """The Fisher information on the signal of one magnitude with sigma 1, by quadrature."""
    signal, reading = np.linspace(0, 12, 241)[:, None], np.linspace(0, 20, 1001)
    product = signal * reading
    density = reading * np.exp(-((reading - signal) ** 2) / 2) * special.i0e(product)
    score = reading * special.i1e(product) / special.i0e(product) - signal
    return signal[:, 0], np.trapezoid(density * score**2, reading)


_INFORMATION = _rice_information()


def cramer_rao(cell, sigma, angles=ANGLES, *, as_vector=False):
    """The least sigma of each parameter, for magnitudes whose noise is known."""
    steps = 1e-7 * np.eye(cell.vector.size)
    slopes = (
        np.array([cell.at(cell.vector + step).plane(angles) - cell.plane(angles) for step in steps]) / 1e-7
    )
    weight = np.interp(cell.plane(angles) / sigma, *_INFORMATION, right=1) / sigma**2
    bound = np.sqrt(np.diag(np.linalg.inv((slopes * weight) @ slopes.T)))
    return bound if as_vector else dict(zip(cell.truth, bound[1:], strict=True))
