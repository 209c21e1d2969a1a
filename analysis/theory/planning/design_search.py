"""Searches for the length, segments, gap and LO level with the best SNR, within a design's limits."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from labctl.analysis.errors import InputError
from labctl.analysis.theory.atoms.attenuation import beat_response
from labctl.analysis.theory.constants import SPEED_OF_LIGHT
from labctl.analysis.theory.planning.design_limits import (
    LONGEST,
    SHORTEST,
    Limits,
)
from labctl.analysis.theory.planning.maximise import THOROUGH, Effort, best_between
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.response.aperture import background, beat_amplitude
from labctl.analysis.theory.response.closed_forms import ClosedForms
from labctl.analysis.theory.response.plane_waves import (
    SINC_HALF_POWER,
    auto_gap,
    beamwidth,
    gap_for_half_power,
)
from labctl.analysis.theory.response.sensitivity import decibels

MOST_SEGMENTS = 2000
_CLEAR_PITCH = 0.95  # of the pitch at which the first grating lobe appears
_SLACK = 1e-12  # m, so that rounding cannot push a design past the overall length
_ROUNDS = 12
# A fading probe is slow to follow through a cell so long, or so often cut, that it passes no light.
_FADING = Effort(hopeless=10.0)
# Gaussian beams and lag cost ten times more, and no lab knows such a bench to better than this.
_REAL_VAPOR = Effort(widest_step=2.0, resolution=0.05, hopeless=6.0, reach=2.0, worthwhile=0.1)


@dataclass(frozen=True)
class Choice:
    """A receiver with its signal on the beam, at the bottom of the band. The SNR is the band's lowest."""

    receiver: Receiver
    snr_db: float
    beat_snr_db: float  # with the atoms' roll-off at the beat frequency

    def to_dict(self) -> dict[str, Any]:
        cell, width = self.receiver.cell, beamwidth(self.receiver)
        return {
            "length_m": cell.length,
            "segments": cell.segments,
            "gap_m": cell.gap if cell.segments > 1 else None,
            "aperture_m": cell.aperture,
            "lo_field_v_per_m": self.receiver.lo.field,
            "hpbw_deg": width and math.degrees(width),
            "snr_db": self.snr_db,
            "beat_snr_db": self.beat_snr_db,
        }


class Search:
    def __init__(
        self, receiver: Receiver, limits: Limits, window: float, lo_fields: tuple[float, float]
    ) -> None:
        self.limits, self.window, self.lo_fields = limits, window, lo_fields
        self.band = sorted(set(limits.band or [receiver.frequency]))
        self.start = replace(receiver.idealised().aligned(), atoms=receiver.atoms, frequency=self.band[0])
        self.top_wavelength = SPEED_OF_LIGHT / self.band[-1]
        self.least_gap = limits.least_gap or self.top_wavelength / 4
        self.longest = min(limits.overall_length or LONGEST, LONGEST)
        slow = receiver.lagging or (receiver.probe.diameter and receiver.atoms.model == "thermal")
        self.effort = _REAL_VAPOR if slow else _FADING if receiver.depleted else THOROUGH
        self.half_width = self._half_width_in_sine()

    def choice(self, receiver: Receiver) -> Choice:
        return Choice(receiver, self._snr_db(receiver), self._rolled_off_db(receiver))

    def shortest_cell(self) -> float:
        """The shortest single cell that meets the beamwidth."""
        return max(SINC_HALF_POWER * self.start.wavelength / self.half_width, SHORTEST)

    def best_length(self) -> Receiver:
        if (shortest := self.shortest_cell()) > self.longest:
            raise InputError(
                f"That beamwidth needs {shortest:.3g} m of aperture, but {self.longest:g} m is the limit. "
                "Allow a wider beam or a greater overall length."
            )

        def single(length: float) -> Receiver:
            return replace(self.start, cell=replace(self.start.cell, length=length, segments=1))

        return single(
            best_between(lambda length: self._snr_db(single(length)), shortest, self.longest, self.effort)
        )

    def best_segments(self, gap: float | None) -> Receiver | None:
        def split(count: float) -> Receiver | None:
            return self._build(self.start, self.start.cell.length, int(count), gap)

        return self._best(split, 1, self._most_segments(gap), whole=True)

    def best_lo(self, receiver: Receiver, span: tuple[float, float]) -> Receiver:
        """An LO that leaves the atoms too slow for the beat is no gain, so their roll-off counts here."""
        if receiver.atoms.model == "measured":
            return receiver  # they are known at one LO level only

        def driven(field: float) -> Receiver:
            return replace(receiver, lo=replace(receiver.lo, field=field))

        effort = self.effort._replace(hopeless=math.inf)  # the slope may pass through a null on the way
        return driven(best_between(lambda field: self._rolled_off_db(driven(field)), *span, effort))

    def best_of_all(self, best: Receiver) -> Receiver:
        """Improves one variable after the other until that no longer pays."""
        for _ in range(_ROUNDS):
            before, best = self._rolled_off_db(best), self._improve_cell(best)
            best = max(
                best,
                self.best_lo(best, self.effort.near(best.lo.field, *self.lo_fields)),
                key=self._rolled_off_db,
            )
            if not self._rolled_off_db(best) > before + self.effort.worthwhile:
                break
        return best

    def _improve_cell(self, best: Receiver) -> Receiver:
        roll_off, room = self._roll_off(best), self.longest - _SLACK

        def attempt(build: Callable[[float], Receiver | None], *span: float, whole: bool = False) -> Receiver:
            found = self._best(build, span[0], span[1], whole=whole, roll_off=roll_off)
            return max(best, found or best, key=lambda receiver: self._snr_db(receiver, roll_off))

        # Where room runs out, length and count give way to each other. Else the search would stick there.
        def with_count(count: float) -> Receiver | None:
            length = min(best.cell.length, room - (count - 1) * self.least_gap)
            return self._build(best, length, int(count), None) if length > 0 else None

        def with_length(length: float) -> Receiver | None:
            count = min(best.cell.segments, int((room - length) / self.least_gap) + 1)
            return self._build(best, length, count, None)

        def with_gap(gap: float) -> Receiver | None:
            return self._build(best, best.cell.length, best.cell.segments, gap)

        best = attempt(with_count, 1, self._most_segments(None), whole=True)
        best = attempt(with_length, *self.effort.near(best.cell.length, SHORTEST, self.longest))
        # A wider pitch brings a grating lobe near, and noise enters through it.
        pitch = _CLEAR_PITCH * self.top_wavelength / (1 + abs(math.sin(best.lo.angle)))
        widest = pitch - best.cell.length / best.cell.segments
        if best.cell.segments > 1 and widest > self.least_gap:
            best = attempt(with_gap, self.least_gap, widest)
        return best

    def _best(
        self,
        build: Callable[[float], Receiver | None],
        low: float,
        high: float,
        *,
        whole: bool,
        roll_off: float = 1.0,
    ) -> Receiver | None:
        def score(value: float) -> float:
            receiver = build(value)
            return -math.inf if receiver is None else self._snr_db(receiver, roll_off)

        return build(best_between(score, low, high, self.effort, whole=whole))

    def _build(self, base: Receiver, length: float, count: int, gap: float | None) -> Receiver | None:
        """With the gap that meets the limits and is nearest to the wanted one; None if there is none."""
        spare = (self.limits.overall_length or math.inf) - length
        if count == 1:
            fits, gap = spare >= 0 and length >= self.shortest_cell(), 0.0
        else:
            needed = gap_for_half_power(self.half_width, base.wavelength, length, count)
            narrowest, widest = max(self._least(gap), needed), spare / (count - 1)
            wanted = max(auto_gap(self.top_wavelength, length, count), self.least_gap) if gap is None else gap
            fits, gap = narrowest <= widest, min(max(wanted, narrowest), widest)
        if not fits:
            return None
        return replace(base, cell=replace(base.cell, length=length, segments=count, gap=gap))

    def _least(self, gap: float | None) -> float:
        return self.least_gap if gap is None or self.limits.least_gap else min(gap, self.least_gap)

    def _most_segments(self, gap: float | None) -> int:
        room, least = self.limits.overall_length, self._least(gap)
        return min(int(room / least) + 1, MOST_SEGMENTS) if room and least else MOST_SEGMENTS

    def _half_width_in_sine(self) -> float:
        if self.limits.beamwidth is None:
            return math.inf
        # Solves asin(sine + u) - asin(sine - u) = beamwidth for u.
        half, sine = self.limits.beamwidth / 2, abs(math.sin(self.start.lo.angle))
        if half >= math.pi / 2 or sine >= math.cos(half) ** 2:
            raise InputError(
                "A beam that wide at this lo.angle runs past the cell's axis, where it has no width. "
                "Give a narrower beamwidth, or none."
            )
        return math.tan(half) * math.sqrt(math.cos(half) ** 2 - sine**2)

    def _roll_off(self, receiver: Receiver) -> float:
        """What the atoms' lag costs, where the SNR itself leaves it out."""
        if receiver.atoms.model == "measured" or receiver.lagging:
            return 1.0
        return min(float(beat_response(receiver, receiver.beat_frequency)), 1.0)

    def _rolled_off_db(self, receiver: Receiver) -> float:
        return self._snr_db(receiver, self._roll_off(receiver))

    def _snr_db(self, receiver: Receiver, roll_off: float = 1.0) -> float:
        """The lowest over the band's edges."""
        edges = (replace(receiver, frequency=frequency) for frequency in self.band)
        return float(decibels([_snr(edge, self.window, roll_off) for edge in edges]).min())


def _snr(receiver: Receiver, window: float, roll_off: float) -> float:
    """With the atoms' response to the signal and to the blackbody field lower by the factor `roll_off`."""
    cell = receiver.cell
    if _has_closed_form(receiver):
        # A slope that is lower by a factor is, to the SNR, a detector that is worse by its square.
        seen = replace(receiver, efficiency=receiver.efficiency * roll_off**2)
        return float(ClosedForms.of(seen, window).snr(cell.length, cell.segments, cell.gap))
    noise, share = background(receiver), roll_off**2
    density = noise.density - (1 - share) * noise.blackbody_density
    return (
        float(share * (beat_amplitude(receiver) / math.sqrt(2 * density)) ** 2 * window) if density else 0.0
    )


def _has_closed_form(receiver: Receiver) -> bool:
    probe, coupling = receiver.probe, receiver.coupling
    technical = receiver.detector_noise or probe.intensity_noise or probe.linewidth or coupling.linewidth
    return receiver.ideal and not (
        technical or probe.diameter or receiver.lagging or receiver.physical_blackbody
    )
