"""The spectra as a function of the fit's parameters, with what is known of each beforehand."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labctl.analysis.spectroscopy.outline import Outline
from labctl.analysis.spectroscopy.vapor import COARSE, Accuracy, Unevenness, transmission
from labctl.analysis.spectrum import Spectrum
from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.atoms.master_equation import Drive
from labctl.analysis.theory.receiver import Atoms, Receiver

# The parameters. "own_share" is the own dephasing's part of "dephasing", which here is both kinds together,
# because the spectra fix their sum best. The other `RATES`, "rf", "gain" and "axis" are logarithms of SI
# values. "rf" is the RF Rabi frequency for a unit of the levels. Each spectrum has its own "level", "drift"
# (logarithms too) and "zero". Detunings and zeros count in line widths, and "dark" in line heights.
Values = dict[str, float]
RATES = ("probe", "coupling", "transit", "dephasing", "density", "own_share")


def by_rates(values: Mapping[str, float], by: Mapping[str, Floats]) -> dict[str, Floats]:
    """Turns the derivatives that `vapor.transmission` gives into those by `RATES`."""
    share, both = values["own_share"], math.exp(values["dephasing"])
    return {
        name: by[name] * math.exp(values[name]) for name in ("probe", "coupling", "transit", "density")
    } | {
        "dephasing": both * ((1 - share) * by["dephasing"] + share * by["own_dephasing"]),
        "own_share": both * (by["own_dephasing"] - by["dephasing"]),
    }


@dataclass(frozen=True)
class Setup:
    """What is known of how the spectra were taken. Light is in the spectra's unit."""

    receiver: Receiver
    laser: str = "coupling"
    laser_is_known: bool = True
    real_vapor: bool = False  # known to fade the probe, in a field that is not quite even
    simulated: bool = False
    dark: float | None = None  # the reading with the probe blocked
    full: float | None = None  # the reading with the probe far from the line
    full_sigma: float = 0.003  # relative
    axis_sigma: float = 0.0  # relative
    drift_sigma: float = 0.005  # of the light, from one spectrum to the next

    @property
    def stretch(self) -> float:
        """The RF Rabi frequency over the splitting. A scanned probe sees the doublet shrunk."""
        atoms = self.receiver.atoms
        return atoms.probe_wavelength / atoms.coupling_wavelength if self.laser == "probe" else 1.0


@dataclass(frozen=True, eq=False)
class Model:
    spectra: Sequence[Spectrum]
    setup: Setup
    outline: Outline
    depletion: bool
    accuracy: Accuracy = COARSE

    def receiver(self, values: Mapping[str, float], bench: Receiver | None = None) -> Receiver:
        bench, rate = bench or self.setup.receiver, {name: math.exp(values[name]) for name in RATES}
        atoms: Atoms = replace(
            bench.atoms,
            model="thermal",
            attenuation=None,
            slope=None,
            depletion=self.depletion,
            transit=rate["transit"],
            dephasing=rate["dephasing"] * (1 - values["own_share"]),
            own_dephasing=rate["dephasing"] * values["own_share"],
        )
        return replace(
            bench,
            atoms=atoms,
            cell=replace(bench.cell, density=rate["density"], densities=(), temperatures=()),
            probe=replace(bench.probe, rabi=rate["probe"]),
            coupling=replace(bench.coupling, rabi=rate["coupling"]),
        )

    def rf_rabi(self, values: Mapping[str, float], index: int) -> float:
        amplitude = self.spectra[index].level.amplitude
        if math.isnan(amplitude):
            return math.exp(values[f"level {index}"])
        return amplitude and amplitude * math.exp(values["rf"] + values[f"level {index}"])

    def nodes(self, index: int, x: Floats) -> tuple[Floats, Floats]:
        """Detunings close on the peaks and wide in the wings, and the matrix from there to `x`."""
        from scipy.interpolate import make_interp_spline

        shape = self.outline
        half = shape.splittings[index] / 2

        def stretched(at: Floats) -> Floats:
            """On this axis peaks and wings are equally smooth."""
            peaks = sum(
                np.arcsinh((at - shape.centres[index] + side) / (0.4 * shape.width)) for side in (-half, half)
            )
            return np.asarray(peaks / (2 - min(half / shape.width, 1)) + 2 * at / (x[-1] - x[0]))

        places, fine = stretched(x), np.linspace(x[0], x[-1], 20_000)
        count = max(math.ceil((places[-1] - places[0]) / self.accuracy.spacing), 8)
        if count > 0.9 * x.size:
            return x, np.eye(x.size)
        nodes = np.interp(np.linspace(places[0], places[-1], count), stretched(fine), fine)
        return nodes, make_interp_spline(stretched(nodes), np.eye(count), 5)(places)

    def light(self, values: Mapping[str, float], index: int, x: Floats) -> tuple[Floats, dict[str, Floats]]:
        """One spectrum at the detunings `x`, and its derivatives by the parameters."""
        receiver, width, stretch = self.receiver(values), self.outline.width, self.setup.stretch
        scale, rf = math.tau * math.exp(values["axis"]), self.rf_rabi(values, index)
        scan = scale * (x - self.outline.centres[index] - width * values[f"zero {index}"])
        unit = math.tau * width
        rf_detuning = unit * values["rf_detuning"]
        # The laser that stands still picks a class of velocities, which moves the line and its background.
        ratio = receiver.atoms.probe_wavelength / receiver.atoms.coupling_wavelength
        probe = receiver.probe.detuning + unit * values["probe_detuning"]
        on_probe = self.setup.laser == "probe"
        # A detuned RF field moves the doublet's middle, from which `scan` counts.
        shift = rf_detuning / 2 / stretch * bool(rf)
        detunings = probe + on_probe * (scan - shift), -ratio * probe + (not on_probe) * (scan - shift)
        drive = Drive(receiver.probe.rabi, receiver.coupling.rabi, rf, *detunings, rf_detuning)
        uneven = Unevenness(values.get("field_spread"), values.get("sublevel_share"))
        passed, by = transmission(receiver, drive, self.accuracy, uneven)

        by_scan = by["probe_detuning" if on_probe else "coupling_detuning"]
        slopes = by_rates(values, by) | {
            "rf": by["rf"] * rf * math.isfinite(self.spectra[index].level.amplitude),
            f"level {index}": by["rf"] * rf,
            f"zero {index}": -by_scan * scale * width,
            "axis": by_scan * scan,
            "rf_detuning": unit * (by["rf_detuning"] - by_scan / 2 / stretch * bool(rf)),
            "probe_detuning": unit * (by["probe_detuning"] - ratio * by["coupling_detuning"]),
            "field_spread": by["field_spread"],
            "sublevel_share": by["sublevel_share"],
        }
        ends = self.spectra[index].detuning[[0, -1]]
        across = (x - ends.mean()) / max(np.ptp(each.detuning) for each in self.spectra)
        gain = np.exp(values["gain"] + values[f"drift {index}"] + values["tilt"] * across)
        light = gain * passed
        slopes = {name: gain * slope for name, slope in slopes.items()}
        slopes |= {"gain": light, f"drift {index}": light, "tilt": light * across}
        return light + self.outline.height * values["dark"], slopes | {
            "dark": np.full_like(x, self.outline.height)
        }
