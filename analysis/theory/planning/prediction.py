"""Predicts a receiver's gain, beat amplitude, noise, SNR and beamwidth."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.theory.arrays import as_float
from labctl.analysis.theory.atoms.attenuation import attenuation_and_slope
from labctl.analysis.theory.planning.caveats import caveats, far_field_distance, lag_factor
from labctl.analysis.theory.planning.outlook import Outlook, outlook
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.response.aperture import Background, background, beat_amplitude, beat_phasor, gain
from labctl.analysis.theory.response.closed_forms import PAPER_WINDOW
from labctl.analysis.theory.response.lobes import Lobes, find_lobes
from labctl.analysis.theory.response.plane_waves import beamwidth_in_sine, grating_lobes
from labctl.analysis.theory.response.sensitivity import decibels, snr

VISIBLE_SNR = 10.0  # a sidelobe counts as seen at 10 dB
_RESOLUTION = 1e-7  # of chi: a smaller change with the RF is lost in the tables' rounding


@dataclass(frozen=True, eq=False)
class Prediction:
    """The result of `labctl.predict`, at the receiver's own horn angles. SI units, angles in radians."""

    receiver: Receiver
    window: float
    gain: float
    beat: complex
    snr: float
    noise: Background
    attenuation: float
    slope: float
    beat_response: float | None  # amplitude at the beat frequency over that in the steady state
    responds: bool  # if not, there is no beat, and the patterns are those of the geometry alone
    beam: Lobes  # against the signal's angle, with the LO still
    sweep: Lobes  # against the LO's angle, with the signal still
    warnings: tuple[str, ...]
    calibrated: bool = False  # whether the atoms' rates were measured

    @functools.cached_property
    def outlook(self) -> Outlook:
        """The EIT line, the bandwidth, the best LO, and the ranges over plausible rates."""
        return outlook(self.receiver, self.window, calibrated=self.calibrated, responds=self.responds)

    @property
    def light(self) -> float:
        """The probe's power on the detector under the LO, in W."""
        current = self.receiver.input_current
        return self.receiver.probe.power * self.noise.dc / current if current else 0.0

    @property
    def snr_db(self) -> float:
        return float(decibels(self.snr))

    @property
    def sensitivity(self) -> float:
        """The peak field on the beam that gives an SNR of 1 in a second, in V/m/sqrt(Hz)."""
        if not self.responds:
            return math.inf
        return self.receiver.signal.field * math.sqrt(2 * self.noise.density) / self.beam.peak

    @property
    def sidelobe_time(self) -> float | None:
        """The coherent averaging time that lifts the first sidelobe to VISIBLE_SNR."""
        if not self.beam.first_sidelobe:
            return None
        field_ratio = self.sensitivity / (self.receiver.signal.field * self.beam.first_sidelobe)
        return VISIBLE_SNR * field_ratio * field_ratio

    def to_dict(self) -> dict[str, Any]:
        """Return the fields of `labctl predict --json`.

        Returns
        -------
        dict
            Plain values, with the unit in each key. What the pattern lacks, such as a sidelobe, is None.
            So is what the atom model cannot give, and `missing` says why.

        Examples
        --------
        >>> round(labctl.predict("paper").to_dict()["hpbw_deg"])
        14
        """
        receiver, noise = self.receiver, self.noise
        return {
            "atoms_model": receiver.atoms.model,
            "gain": self.gain,
            "snr_db": self.snr_db,
            "window_s": self.window,
            "beat_amplitude_a": abs(self.beat),
            "beat_phase_deg": float(np.angle(self.beat, deg=True)),
            "dc_a": noise.dc,
            "blackbody_density_a2_per_hz": noise.blackbody_density,
            "shot_density_a2_per_hz": noise.shot_density,
            "laser_density_a2_per_hz": noise.laser_density,
            "detector_density_a2_per_hz": noise.detector_density,
            "noise_a_per_sqrt_hz": math.sqrt(2 * noise.density),  # one-sided, as data sheets give it
            "sensitivity_nv_per_cm_per_sqrt_hz": self.sensitivity * 1e7,
            "sensitivity_is_floor": not self.calibrated,
            "light_w": self.light,
            **self.outlook.to_dict(),
            "attenuation_per_m": self.attenuation,
            "slope_s_per_m": self.slope,
            "beat_response_db": _level(self.beat_response),
            "beam_angle_deg": math.degrees(self.beam.peak_angle),
            "hpbw_deg": self.beam.beamwidth and math.degrees(self.beam.beamwidth),
            "sweep_hpbw_deg": self.sweep.beamwidth and math.degrees(self.sweep.beamwidth),
            "formula_hpbw_deg": math.degrees(beamwidth_in_sine(receiver)),
            "first_sidelobe_db": _level(self.beam.first_sidelobe),
            "sidelobe_time_s": self.sidelobe_time,
            "grating_lobes_deg": np.degrees(grating_lobes(receiver)).tolist(),
            "aperture_m": receiver.cell.aperture,
            "atomic_aperture_m2": receiver.cell.length**2
            * math.exp(-self.attenuation * receiver.cell.length),
            "far_field_m": far_field_distance(receiver),
            "rf_transition_hz": receiver.atoms.rf_frequency,
            "warnings": list(self.warnings),
        }


def predict_receiver(
    receiver: Receiver, window: float = PAPER_WINDOW, *, calibrated: bool = False
) -> Prediction:
    window = as_float("window", window)
    if not receiver.signal.field:
        raise InputError("signal.field: with no signal there is nothing to predict. Give a field above 0.")
    ratio, noise = float(snr(receiver, window)), background(receiver)
    attenuation, slope = attenuation_and_slope(receiver)
    modelled = receiver.atoms.model != "measured"
    responds = noise.density > 0 and abs(slope) * receiver.lo_rabi > modelled * _RESOLUTION * attenuation
    if responds:
        warnings = caveats(receiver)
    else:
        cause = (
            "the atoms' slope is 0, or too small to compute"
            if noise.density
            else "the vapor and the windows let no probe light out"
        )
        warnings = (f"There is no beat, because {cause}. The patterns are those of the geometry alone.",)

    def pattern(**angle: Any) -> Any:
        return beat_amplitude(receiver, **angle) if responds else np.sqrt(gain(receiver, **angle))

    return Prediction(
        receiver=receiver,
        window=window,
        gain=float(gain(receiver)),
        beat=complex(beat_phasor(receiver)) if responds else 0j,
        snr=ratio if responds else 0.0,
        noise=noise,
        attenuation=attenuation,
        slope=slope,
        beat_response=lag_factor(receiver) if modelled else None,
        responds=responds,
        beam=find_lobes(receiver, lambda angles: pattern(signal_angle=angles), receiver.lo.angle),
        sweep=find_lobes(receiver, lambda angles: pattern(lo_angle=angles), receiver.signal.angle),
        warnings=warnings,
        calibrated=calibrated,
    )


def _level(amplitude: float | None) -> float | None:
    return None if amplitude is None else 2 * float(decibels(amplitude))
