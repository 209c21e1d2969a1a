"""Random benches, and their spectra from rydiqule. Nothing here uses labctl's theory."""

import math
from dataclasses import dataclass

import numpy as np
import rydiqule
from scipy import constants
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

MASS = 132.905452 * constants.atomic_mass
PROBE_WAVELENGTH, COUPLING_WAVELENGTH = 852e-9, 509e-9
ATOMIC_DIPOLE = constants.e * constants.value("Bohr radius")
MHZ_PER_FIELD = 1443.48 * ATOMIC_DIPOLE / constants.h / 1e6
STRENGTH = (
    2
    * 9
    / 16
    * (2.586 * ATOMIC_DIPOLE) ** 2
    * math.tau
    / PROBE_WAVELENGTH
    / constants.epsilon_0
    / constants.hbar
)
DECAYS = {(1, 0): 5.2, (2, 1): 3.9e-3, (3, 0): 1.7e-3}
WINDOW = 0.995


@dataclass(frozen=True)
class Vapor:
    """Rates and detunings are in MHz, and the rest in SI units. rydiqule has no common dephasing."""

    probe: float = 5.7
    coupling: float = 3.0
    transit: float = 0.035
    own_dephasing: float = 0.3
    density: float = 1e16
    length: float = 0.075
    temperature: float = 295.0
    depletion: bool = True

    def sensor(self, probe, field, probe_detuning=0.0, coupling_detuning=0.0):
        sensor = rydiqule.Sensor(4, vP=math.sqrt(2 * constants.k * self.temperature / MASS))
        drives = (
            (probe, probe_detuning, 1 / PROBE_WAVELENGTH),
            (self.coupling, coupling_detuning, -1 / COUPLING_WAVELENGTH),
            (field * MHZ_PER_FIELD, 0.0, 0.0),
        )
        for level, (rabi, detuning, waves) in enumerate(drives):
            sensor.add_coupling(
                (level, level + 1),
                rabi_frequency=math.tau * rabi,
                detuning=math.tau * detuning,
                kvec=(math.tau * waves / 1e6, 0, 0),
            )
        for levels, rate in DECAYS.items():
            sensor.add_decoherence(levels, math.tau * rate)
        sensor.add_transit_broadening(math.tau * self.transit)
        for level in (2, 3):
            sensor.add_self_broadening(level, 2 * math.tau * self.own_dephasing)
        return sensor

    def attenuation(self, probe, *settings):
        coherence = rydiqule.solve_doppler_analytic(self.sensor(probe, *settings)).rho_ij(1, 0)
        return self.density * STRENGTH * np.abs(coherence.imag) / (math.tau * 1e6 * probe)

    def transmission(self, field, probe_detuning=0.0, coupling_detuning=0.0):
        """Without the windows. One of the three arguments is an array."""
        settings = field, probe_detuning, coupling_detuning
        if not self.depletion:
            return np.exp(-self.length * self.attenuation(self.probe, *settings))
        depths = 6 * np.linspace(0, 1, 13) ** 1.5
        probes = self.probe * math.sqrt(WINDOW) * np.exp(-depths / 2)
        table = CubicSpline(depths, np.log([self.attenuation(probe, *settings) for probe in probes]))
        start = np.zeros(table.c.shape[-1])
        path = solve_ivp(
            lambda _, depth: np.exp(table(depth).diagonal()), (0, self.length), start, rtol=1e-9, atol=1e-11
        )
        return np.exp(-path.y[:, -1])

    def maxima(self):
        """The field and the slope of each maximum of the slope's size, by rising field, windows included."""
        fields = np.geomspace(5e-4, 3, 200)
        fine = np.geomspace(fields[0], fields[-1], 4000)
        slopes = CubicSpline(np.log(fields), WINDOW**2 * self.transmission(fields))(np.log(fine), 1) / fine
        size = np.abs(slopes)
        return [
            (fine[i], slopes[i])
            for i in 1 + np.flatnonzero((size[1:-1] > size[:-2]) & (size[1:-1] > size[2:]))
        ]


def random_vapor(random, depletion):
    def between(low, high):
        return math.exp(random.uniform(math.log(low), math.log(high)))

    length = between(0.03, 0.16)
    return Vapor(
        probe=between(2, 10),
        coupling=between(1, 5),
        transit=between(0.02, 0.3),
        own_dephasing=between(0.03, 1),
        density=between(0.4, 3) / length / 1.15e-15,  # from the weak probe's optical depth
        length=length,
        temperature=random.uniform(288, 310),
        depletion=depletion,
    )


def write_table(path, axis_name, axis, columns):
    header = ",".join([axis_name, *columns])
    np.savetxt(path, np.column_stack([axis, *columns.values()]), "%.7g", ",", header=header, comments="")
    return path
