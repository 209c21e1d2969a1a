"""Writes the bench file of `labctl atoms --out`: the user's bench, with the fitted atoms and fields."""

import math
from pathlib import Path
from typing import Any

import tomli_w

from labctl.analysis.errors import InputError
from labctl.analysis.spectroscopy.result import AtomsFit
from labctl.benchfile.config import BenchConfig, merge
from labctl.benchfile.load import BenchSource, Overrides, written_tables

_HEADER = "# `labctl atoms` fitted the Rabi frequencies, the density, the atoms' rates and the fields.\n"


def require_new(out: Path) -> None:
    if out.exists():
        raise InputError(f"{out} exists, and was left as it is. Give --out another name.")
    if not out.parent.is_dir():
        raise InputError(f"Cannot write {out}: its folder is missing. Make it, or choose another place.")


def fitted_keys(fit: AtomsFit, config: BenchConfig, signal_against_lo_db: float | None) -> dict[str, Any]:
    receiver, atoms = fit.receiver, fit.receiver.atoms

    def rate(value: float, factor: float = 1e3, unit: str = "kHz") -> str:
        return f"{value / math.tau / factor:.5g} {unit}"

    keys: dict[str, Any] = {
        "atoms": {"model": "thermal", "depletion": atoms.depletion, "calibrated": True}
        | {name: rate(getattr(atoms, name)) for name in ("transit", "dephasing", "own_dephasing")},
        "cell": {"density": f"{receiver.cell.density / 1e6:.5g} cm^-3"},
        "lo": {},
    }
    # The bench file holds no error bars, so it carries the verdict that rests on them.
    keys["atoms"]["lower_maximum"] = fit.forecast.best is not fit.forecast.maxima.maxima[-1]
    keys["cell"] |= {name: [] for name in ("densities", "temperatures") if getattr(config.cell, name)}
    for role in ("probe", "coupling"):
        beam = getattr(receiver, role)
        keys[role] = {"rabi_frequency": rate(beam.rabi, 1e6, "MHz")}
        if not math.isclose(beam.detuning, math.tau * getattr(config, role).detuning):
            keys[role]["detuning"] = rate(beam.detuning, 1e6, "MHz")
    if not math.isclose(receiver.rf_detuning, math.tau * config.lo.detuning):
        keys["lo"]["detuning"] = rate(receiver.rf_detuning, 1e6, "MHz")
    if (per_root := fit.field_per_root_milliwatt.value) is None:
        return keys
    for role, against in (("lo", 0.0), ("signal", signal_against_lo_db)):
        if against is not None:
            level = getattr(config, role).power
            field = per_root * 10 ** ((level + against) / 20)
            keys[role] = keys.get(role, {}) | {"power": f"{level:g} dBm", "field": f"{1e3 * field:.5g} mV/m"}
    return keys


def write_bench(
    out: Path, source: BenchSource, overrides: Overrides, keys: dict[str, Any], simulated: BenchConfig | None
) -> None:
    """`simulated` is the bench of the dry run that gave the spectra. Its truth stays that of the new file."""
    tables = merge(written_tables(source, overrides), keys)
    for name in ("attenuation", "slope"):  # those of "measured" atoms
        tables["atoms"].pop(name, None)
    if simulated:
        truth = simulated.truth().model_dump(mode="json")
        kept = {table: {key: truth[table][key] for key in keys[table]} for table in keys if keys[table]}
        tables["sim"] = merge(tables.get("sim", {}), kept)
    header = _HEADER + "# The spectra were simulated. [sim] keeps the truth behind them.\n" * bool(simulated)
    try:
        with out.open("x", encoding="utf-8") as file:
            file.write(
                f"{header}\n{tomli_w.dumps({key: table for key, table in tables.items() if table != {}})}"
            )
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}. Choose another place.") from error
