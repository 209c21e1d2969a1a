"""`labctl.atoms`: fits the atoms' rates to spectra, and writes the figure and a calibrated bench file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.figures.canvas import FORMATS, save_figure
from labctl.analysis.figures.fitted_spectra import draw_spectra
from labctl.analysis.readers.rf_levels import Levels
from labctl.analysis.readers.tables.table import Dialect
from labctl.analysis.spectroscopy.model import Setup
from labctl.analysis.spectroscopy.result import AtomsFit, fit_spectra
from labctl.analysis.spectrum import Spectrum
from labctl.analysis.theory.receiver import Receiver
from labctl.benchfile.config import BenchConfig
from labctl.benchfile.load import BenchSource, Overrides, load_bench
from labctl.results import atoms_bench
from labctl.results.atoms_sources import Gathered, Source, from_files, from_runs, is_file_source
from labctl.sim.bench import automatic_gains

_COLDEST = 100.0  # K
_RUN_DRIFT = 0.001  # of the light between a tune-up's scans, which follow each other within seconds
_GAIN_SIGMA = 0.03
_OFF_LINE = 0.02  # line widths


def atoms(
    sources: Source | Sequence[Source] = "last",
    *,
    levels: Levels | None = None,
    bench: BenchSource = None,
    overrides: Overrides = (),
    laser: Literal["coupling", "probe"] | None = None,
    axis_scale: str | float | None = None,
    dark: float | None = None,
    full: float | None = None,
    out: str | Path | None = None,
    figure: str | Path | None = None,
    data: str | Path = "runs",
    axis_column: str | int | None = None,
    value_columns: Sequence[str | int] = (),
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> AtomsFit:
    """Fit the atoms' rates to EIT and Autler-Townes spectra, and predict the best LO field.

    It needs one spectrum with RF off, two or more that the RF splits, and no start values.

    Parameters
    ----------
    sources : str, Path or Run, or a sequence of them
        A run of a tune-up, the folder that holds it, or "last". Or else files: tables of transmission or
        volts against detuning, and scope exports of a laser ramp.
    levels : str or sequence, optional
        For files, each spectrum's RF level in their order, as in "off,-10dBm,0dBm" or ``[None, -10, 0]``.
        By default the names of the columns or files give them.
    bench : str, Path or BenchConfig, optional
        A bench file or a preset, for the cell's length and temperature, the states and the beams'
        diameters. The default is the run's own; for files `./bench.toml`, or else the preset "paper".
    overrides : mapping, or sequence of "KEY=VALUE"
        Changes to that bench.
    laser : {"coupling", "probe"}, optional
        The laser that was scanned. The default is the one that the axis's header names, or "coupling".
    axis_scale : str or float, optional
        For an axis that is no frequency: "2 MHz/ms", "500 MHz/V", or Hz for each unit of the axis.
    dark, full : float, optional
        The readings with the probe blocked, and with it far from the line: in V, W or A where the header
        gives such a unit. A transmission has 0 and 1. Otherwise they are fitted, which costs accuracy.
    out : str or Path, optional
        A new bench file to write, with the fitted values.
    figure : str or Path, optional
        Where to draw the spectra with the fit. A run's figure goes into its folder by default.
    data : str or Path
        The folder that holds the run folders.
    axis_column : str or int, optional
        The column of detunings, times or ramp volts: a name or a 1-based number.
    value_columns : sequence of str or int
        The columns of light. The default is every other column that is no ramp.
    encoding, separator, decimal, sheet : str, optional
        How the files are written, as for `beat`. By default they are found.

    Returns
    -------
    AtomsFit
        `parameters` holds the rates as estimates, and `warnings` what speaks against them. `to_dict()` gives
        the fields of `labctl atoms --json`.

    Examples
    --------
    Three made-up spectra in mV, each mirrored about its middle:

    >>> import numpy as np
    >>> off = [508, 489, 443, 397, 369, 355, 348, 344, 342, 341, 340, 339, 339, 339, 338]
    >>> low = [411, 424, 457, 489, 495, 467, 421, 383, 362, 352, 347, 344, 342, 341, 340]
    >>> high = [351, 352, 358, 369, 390, 427, 472, 502, 499, 464, 418, 384, 364, 353, 347]
    >>> steps = np.arange(-14, 15)
    >>> table = np.column_stack([1.5 * steps, np.transpose([off, low, high])[abs(steps)]])
    >>> np.savetxt("at.csv", table, delimiter=",", header="detuning (MHz),a (mV),b (mV),c (mV)", comments="")
    >>> fit = labctl.atoms("at.csv", levels="off,-10dBm,-4dBm", full=1.0, out="calibrated.toml")
    >>> round(fit.to_dict()["best_lo_field_v_per_m"]["value"], 1)
    0.4
    """
    named = (
        [sources] if isinstance(sources, str | Path) or not isinstance(sources, Sequence) else list(sources)
    )
    overrides = overrides if isinstance(overrides, Mapping) else list(overrides)
    if out is not None:
        atoms_bench.require_new(Path(out))
    if figure is not None and Path(figure).suffix.lower() not in FORMATS:
        raise InputError(f"--figure {figure}: end the name with {', '.join(FORMATS)}.")
    files = [Path(str(each)) for each in named if is_file_source(each)]
    if not named or 0 < len(files) < len(named):
        raise InputError(
            "Give either the files of the spectra or a tune-up's run. Check each name's spelling."
        )
    if files:
        dialect = Dialect(encoding, separator, decimal, sheet)
        columns = [value_columns] if isinstance(value_columns, str | int) else value_columns
        found = from_files(files, levels, axis_scale, axis_column, columns, dialect)
    elif levels is not None or laser or axis_column is not None or value_columns:
        raise InputError("A run knows its levels, its laser and its columns. Leave those options out.")
    else:
        found = from_runs(named, data, axis_scale)
    source = found.run.bench if found.run and bench is None else bench
    config = load_bench(source, overrides)

    fit = fit_spectra(*_prepared(found, config, laser, dark, full))
    simulated = found.run.bench if found.run and found.run.simulated else None
    warnings, notes = (*found.warnings, *fit.warnings), (*found.notes, *fit.notes)
    fit = replace(fit, warnings=warnings, notes=notes)
    if out is not None:
        keys = atoms_bench.fitted_keys(fit, config, found.signal_against_lo_db)
        atoms_bench.write_bench(Path(out), source, overrides, keys, simulated)
        fit = replace(fit, bench_file=Path(out))
        if "field" not in keys["lo"]:
            fit = replace(
                fit, warnings=(*warnings, f"The levels are not in dBm, so {out} keeps the old lo.field.")
            )
    figure = found.run.folder / "atoms.png" if figure is None and found.run else figure
    return fit if figure is None else _drawn(fit, Path(figure))


def _prepared(
    found: Gathered, config: BenchConfig, laser: str | None, dark: float | None, full: float | None
) -> tuple[list[Spectrum], Setup]:
    """The spectra, rising with the light, and what is known of them."""
    thermal = config.atoms.model_copy(update={"model": "thermal", "attenuation": None, "slope": None})
    receiver, spectra = config.model_copy(update={"atoms": thermal}).receiver(), found.spectra
    if receiver.cell.temperature < _COLDEST:
        raise InputError(
            f"cell.temperature: the fit is for a warm vapor, not {receiver.cell.temperature:g} K."
        )
    named = {each.laser for each in spectra} - {""}
    if laser not in (None, "coupling", "probe") or (laser is None and len(named) > 1):
        raise InputError("--laser: say which one laser was scanned in all the spectra, coupling or probe.")
    setup = Setup(receiver, laser or next(iter(named), "coupling"), laser_is_known=bool(laser or named))

    lights = np.concatenate([each.light for each in spectra])
    if not all(each is None or math.isfinite(each) for each in (dark, full)) or (
        full is not None and full == (dark or 0)
    ):
        raise InputError("--dark and --full must be finite, and differ.")
    if (
        full - (dark or 0) if full is not None else np.quantile(lights - (dark or 0), [0.01, 0.99]).sum()
    ) < 0:
        found.notes.append(
            "The readings are negative, so they were taken as those of an inverting amplifier."
        )
        spectra, lights = [replace(each, light=-each.light) for each in spectra], -lights
        dark, full = (each and -each for each in (dark, full))
    middle = float(np.median(lights))
    if (dark is not None and middle <= dark) or (full is not None and middle >= full):
        raise InputError(
            f"The spectra, at about {middle:.3g}, do not lie between --dark and --full. Give both in volts, "
            "or in the file's own numbers if it has no unit."
        )
    setup = replace(setup, dark=dark, full=full)
    if spectra[0].unit == "transmission" and full is None:
        # Whether the windows were divided out is not known.
        half = receiver.cell.segments * math.log(receiver.cell.window_transmission)
        setup = replace(setup, dark=dark or 0.0, full=math.exp(half), full_sigma=math.hypot(half, 0.003))
    if found.eit and found.eit.tuning.value:
        axis_sigma = max(abs((found.eit.tuning.sigma or 0) / found.eit.tuning.value), 1e-4)
        setup = replace(
            setup, receiver=_as_locked(receiver, found), axis_sigma=axis_sigma, drift_sigma=_RUN_DRIFT
        )
    if found.run:
        dry = found.run.simulated
        setup = replace(setup, simulated=dry, real_vapor=not dry or found.run.bench.atoms.depletion)
    if found.run and full is None and (gain := _detector_gain(found, config)):
        windows = receiver.cell.window_transmission ** (2 * receiver.cell.segments)
        if (volts := gain * receiver.input_current * windows + (dark or 0)) > middle:
            setup = replace(setup, full=volts, full_sigma=_GAIN_SIGMA)
            found.notes.append(
                f"Took {volts:.3g} V as the light far from the line, from probe.power and a detector gain "
                f"of {gain:.3g} V/A."
            )
    return spectra, setup


def _detector_gain(found: Gathered, config: BenchConfig) -> float | None:
    """In V/A. A dry run sets its amplifier by itself, and a lab would read that setting off the knob."""
    if config.detector.gain != "auto":
        return config.detector.gain
    if found.run and found.run.simulated:
        truth = found.run.bench.truth()
        return automatic_gains(truth.receiver())[1] if truth.detector.gain == "auto" else None
    return None


def _as_locked(receiver: Receiver, found: Gathered) -> Receiver:
    """The receiver with the scanned laser where the tune-up found it locked."""
    assert found.eit is not None
    laser, offset, width = found.eit.laser, found.eit.lock_offset, found.eit.width.value or 0
    if offset.value is None:
        return receiver
    ratio = receiver.atoms.probe_wavelength / receiver.atoms.coupling_wavelength
    line = -receiver.coupling.detuning / ratio if laser == "probe" else -receiver.probe.detuning * ratio
    beam, detuning = getattr(receiver, laser), line + math.tau * offset.value
    if abs(detuning - beam.detuning) / math.tau < max(_OFF_LINE * width, 2 * (offset.sigma or 0)):
        return receiver
    found.notes.append(
        f"The predictions are for the {laser} laser as it was locked, {offset.value / 1e6:+.2g} MHz from "
        "the line."
    )
    return replace(receiver, **{laser: replace(beam, detuning=detuning)})


def _drawn(fit: AtomsFit, path: Path) -> AtomsFit:
    try:
        save_figure(draw_spectra(fit), path)
    except InputError as error:  # a read-only folder must not cost the result
        return replace(fit, warnings=(*fit.warnings, str(error)))
    return replace(fit, figure=path)
