"""From a preset, a file and overrides to a checked bench."""

import codecs
import math
import tomllib
import typing
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from labctl.analysis.errors import InputError, suggest
from labctl.benchfile.config import BenchConfig, changed, merge
from labctl.benchfile.physics import Physics
from labctl.benchfile.sim_table import SimTable
from labctl.benchfile.units import PLAIN_SPACES, format_measure

PRESETS = ("paper", "lab", "typical")
DEFAULT_FILE = Path("bench.toml")
_DEEPEST = 12

BenchSource = str | Path | BenchConfig | None
Overrides = Mapping[str, Any] | Iterable[str]


def load_bench(source: BenchSource = None, overrides: Overrides = ()) -> BenchConfig:
    """Read a bench file or preset. Without one: ./bench.toml, or `paper` where that is missing.

    `overrides` are `{"cell.length": "15 cm"}` or `["cell.length=15cm"]`.
    """
    if source is None:
        source = DEFAULT_FILE if DEFAULT_FILE.exists() else "paper"
    if isinstance(source, BenchConfig):
        config = source
    elif preset := preset_named(source):
        config = _apply(BenchConfig(), _preset(preset), f"preset {preset}")
    else:
        tables = _read(Path(source))
        preset = str(tables.pop("preset", "paper")).strip().lower()
        if preset not in PRESETS:
            raise InputError(f"{source}: preset: there is no {preset!r}. {suggest(preset, PRESETS)}")
        config = _apply(load_bench(preset), tables, str(source))
    changes = as_tables(overrides)
    return _apply(config, changes, "--set") if changes else config


def preset_named(source: BenchSource) -> str | None:
    """In any letter case, unless a file has that spelling."""
    if not isinstance(source, str) or (name := source.strip().lower()) not in PRESETS:
        return None
    return name if source == name or not Path(source).is_file() else None


def file_of(source: BenchSource) -> str:
    """The full path of a source that is a file; else empty."""
    return str(Path(source).resolve()) if isinstance(source, str | Path) and not preset_named(source) else ""


def _preset(name: str) -> dict[str, Any]:
    return tomllib.loads((resources.files(__package__) / f"{name}.toml").read_text("utf-8"))


def written_instruments(source: BenchSource, overrides: Mapping[str, Any]) -> Mapping[str, Any]:
    """The `[instruments]` tables with only the keys that the user wrote, and none of the defaults."""
    if isinstance(source, BenchConfig):
        tables = source.to_tables()
    else:
        tables = _read(Path(source)) if source and not preset_named(source) else {}
    return dict(merge(tables, overrides).get("instruments", {}))


def written_tables(source: BenchSource, overrides: Overrides) -> dict[str, Any]:
    """The tables of a file that gives the same bench: the user's own keys, and what the overrides change."""
    if source is None:
        source = DEFAULT_FILE if DEFAULT_FILE.exists() else "paper"
    before, after = load_bench(source).to_tables(), load_bench(source, overrides).to_tables()
    if isinstance(source, BenchConfig):
        return after
    tables = {"preset": preset} if (preset := preset_named(source)) else _read(Path(source))
    return merge(merge(tables, as_tables(overrides)), changed(before, after))


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read the bench file {path}: {error.strerror}. Make one with `labctl init`, "
            f"or name a preset: {', '.join(PRESETS)}."
        ) from error


def decode(raw: bytes, errors: str = "strict") -> str:
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return raw.decode("utf-16" if utf16 else "utf-8-sig", errors).translate(PLAIN_SPACES)


def _read(path: Path) -> dict[str, Any]:
    raw = read_bytes(path)
    try:
        tables = tomllib.loads(decode(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is neither UTF-8 nor UTF-16. Save it as UTF-8.") from error
    except RecursionError as error:
        raise _too_deep(path) from error
    except tomllib.TOMLDecodeError as error:
        if "twice" in str(error) or "overwrite" in str(error):
            raise InputError(f"{path}: {error}. Keep one table of that name, with each key once.") from error
        raise InputError(
            f'{path} is not valid TOML: {error}. Values with units need straight quotes: length = "16 cm". '
            "Text with a backslash needs single quotes."
        ) from error
    except ValueError as error:
        raise InputError(f"{path} has a number with thousands of digits. Shorten it.") from error
    _check_depth(tables, path)
    if not tables:
        raise InputError(f"{path} is empty. Restore it, or delete it and run `labctl init`.")
    return tables


def _check_depth(value: Any, origin: object, room: int = _DEEPEST) -> None:
    if room < 0:
        raise _too_deep(origin)
    inner = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ()
    for item in inner:
        _check_depth(item, origin, room - 1)


def _too_deep(origin: object) -> InputError:
    return InputError(f"{origin}: lists or tables are nested more than {_DEEPEST} deep. No key needs that.")


def as_tables(overrides: Overrides) -> dict[str, Any]:
    pairs = overrides.items() if isinstance(overrides, Mapping) else map(_split, overrides)
    tables: dict[str, Any] = {}
    for key, given in pairs:
        _check_depth(given, "--set", _DEEPEST - 1 - key.count("."))
        value = _without_numpy(given)
        for part in reversed(key.split(".")):
            value = {part: value}
        tables = merge(tables, value)
    return tables


def _without_numpy(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_numpy(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_numpy(item) for item in value]
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _split(override: str) -> tuple[str, Any]:
    key, equals, text = override.translate(PLAIN_SPACES).partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {override}: write KEY=VALUE, as in --set cell.length=15cm.")
    try:
        [value] = tomllib.loads(f"value = {text}").values()
    except RecursionError as error:
        raise _too_deep("--set") from error
    except ValueError:  # not TOML, so plain text such as 15cm
        value = text.strip()
    return key.strip(), value


def _apply(base: BenchConfig, changes: dict[str, Any], origin: str) -> BenchConfig:
    tables = merge(base.to_tables(), changes)
    config = _checked(tables, origin)
    if following := _following_the_beams(base, config, changes):
        config = _checked(tables := merge(tables, following), origin)
    # A new level without a new field means the same horn, driven harder.
    for role in ("lo", "signal"):
        if "power" in changes.get(role, {}) and "field" not in changes[role]:
            factor = 10 ** ((getattr(config, role).power - getattr(base, role).power) / 20)
            tables[role]["field"] = format_measure(getattr(base, role).field * factor, "V/m")
            hidden = tables["sim"].get(role, {})
            if "field" in hidden and "power" not in hidden and role not in changes.get("sim", {}):
                hidden["field"] = format_measure(getattr(base.truth(), role).field * factor, "V/m")
            config = _checked(tables, origin)
    return config


def _following_the_beams(base: Physics, new: Physics, changes: dict[str, Any]) -> dict[str, Any]:
    """The keys that go with a new diameter or power, where `changes` does not give them too."""
    following: dict[str, Any] = {}
    for role in ("probe", "coupling"):
        before, after = getattr(base, role), getattr(new, role)
        first_diameter = after.diameter and not before.diameter
        if first_diameter and base.atoms.transit == 0 and "transit" not in changes.get("atoms", {}):
            following["atoms"] = {"transit": "auto"}
        if "rabi_frequency" in changes.get(role, {}) or before.rabi_frequency == "auto":
            continue
        if first_diameter:
            following[role] = {"rabi_frequency": "auto"}
        elif before.diameter or base.atoms.calibrated:
            narrowing = before.diameter / after.diameter if after.diameter else 1.0
            if (factor := narrowing * math.sqrt(after.power / before.power)) != 1:
                following[role] = {"rabi_frequency": format_measure(before.rabi_frequency * factor, "Hz")}
    return following


def _checked(tables: dict[str, Any], origin: str) -> BenchConfig:
    prefix: tuple[str, ...] = ()
    try:
        config = BenchConfig.model_validate(tables)
        config.receiver()
        prefix = ("sim",)
        config.truth().receiver()
    except ValidationError as error:
        problems = (f"{origin}: {_explain(problem, prefix)}" for problem in error.errors())
        raise InputError("\n".join(problems)) from error
    return config


def _explain(problem: ErrorDetails, prefix: tuple[str, ...]) -> str:
    path = [str(part) for part in problem["loc"]]
    key, given = ".".join([*prefix, *path]), problem["input"]
    if problem["type"] == "extra_forbidden":
        known = _keys(Physics if prefix else BenchConfig, path[:-1])
        if prefix and len(path) == 1:
            known += SimTable.model_fields
        return f"{key}: unknown key. {suggest(path[-1], known)}"
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}".removeprefix(": ")
    if problem["type"] == "model_type":
        return f"{key}: this is a table, not a value. Give one of its keys."
    if problem["type"] == "missing":
        return f"{key}: missing. Add it."
    return f"{key}: {given!r} does not fit. {problem['msg'].replace('Input should', 'It must')}."


def _keys(table: Any, path: list[str]) -> list[str]:
    for part in path:
        if not part.isdigit():
            table = _table_in(table.model_fields[part].annotation)
    return list(table.model_fields)


def _table_in(annotation: Any) -> Any:
    """The table class inside an annotation such as `RailTable | None`."""
    if not typing.get_args(annotation):
        return annotation if isinstance(annotation, type) and issubclass(annotation, BaseModel) else None
    return next(filter(None, map(_table_in, typing.get_args(annotation))), None)
