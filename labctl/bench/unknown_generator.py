"""Options for the driver `scpi`, for an instrument that no driver knows but that answers as a generator."""

import re
from collections.abc import Callable
from typing import TypeVar

from labctl.devices import replies
from labctl.devices.families.description import DBM, HERTZ, is_on, measured
from labctl.devices.wire.link import Link, LinkError

T = TypeVar("T")
# What queries cannot tell, by the pattern of the identity. The manual has the same tables.
BY_MAKER = {
    "AnaPico|Berkeley": {
        "prepare": ":SYST:COMM:LAN:RTMO 0; :FREQ:MODE CW; :POW:MODE FIX; :CORR:FLAT 0\n"
        ":AM:STAT 0; :FM:STAT 0; :PM:STAT 0; :PULM:STAT 0",
        "get_error": ":SYST:ERR?",
        "unlocked": ":ROSC:LOCK? = 0",
    },
    "Rigol Technologies,DSG": {
        "frequency_resolution": "10 Hz",
        "set_power": ":LEV {:.2f}",
        "get_power": ":LEV?",
        "prepare": ":SWE:STAT OFF; :MOD:STAT 0; :PULM:STAT 0",
        "unlocked": ":STAT:QUES:FREQ:COND? & 1",
        "unlevelled": ":STAT:QUES:POW:COND? & 3",
    },
    "Siglent Technologies,SSG": {"prepare": ":SWE:STAT OFF; :OUTP:MOD 0"},
}
# What makes the output differ from the plain carrier that is shown, and the value at which it does not.
SCALES = {":UNIT:POW": "DBM", ":POW:OFFS": "0", ":FREQ:OFFS": "0", ":FREQ:MULT": "1"}
NEUTRAL = SCALES | {":CORR:STAT": "0", ":FREQ:MODE": "CW", ":OUTP:MOD": "0", ":MOD:STAT": "0"}
LOWEST_CARRIER = 9e3  # Hz; a mains source answers the same queries


def scpi_options(link: Link, identity: str) -> dict[str, str]:
    """Empty unless it is of a known family, or tells its frequency, its level and whether RF is on."""
    family = next((known for maker, known in BY_MAKER.items() if re.search(maker, identity, re.I)), None)
    options, has_true_scales = dict(family or _usual_commands(link)), True
    if not options:
        return {}
    if not family:
        settings = {header: value for header in NEUTRAL if (value := _ask(link, f"{header}?", _setting))}
        options["prepare"] = "; ".join(f"{header} {NEUTRAL[header]}" for header in settings)
        has_true_scales = all(settings.get(header, value) == value for header, value in SCALES.items())
    if has_true_scales:
        options["frequency_range"] = _span(link, ":FREQ?", HERTZ)
        options["power_range"] = _span(link, options.get("get_power", ":POW?"), DBM)
    return {"identity": ",".join(identity.split(",")[:2])} | {
        key: text for key, text in options.items() if text
    }


def _usual_commands(link: Link) -> dict[str, str]:
    if (_measure(link, ":FREQ?", HERTZ) or 0) < LOWEST_CARRIER:
        return {}
    level = next((word for word in (":POW", ":LEV") if _measure(link, f"{word}?", DBM) is not None), "")
    if not level or _ask(link, ":OUTP?", lambda reply: is_on(reply, 1, 0)) is None:
        return {}
    return {"set_power": f"{level} {{:.2f}}", "get_power": f"{level}?"}


def _span(link: Link, query: str, units: dict[str, float]) -> str:
    if (low := _measure(link, f"{query} MIN", units)) is None:
        return ""
    high, unit = _measure(link, f"{query} MAX", units), next(iter(units))
    return f"{low:.12g} {unit} to {high:.12g} {unit}" if high is not None and low < high else ""


def _setting(reply: str) -> str:
    return reply.upper() if reply.isalpha() and "ERR" not in reply.upper() else f"{replies.number(reply):g}"


def _measure(link: Link, query: str, units: dict[str, float]) -> float | None:
    return _ask(link, query, lambda reply: measured(reply, units))


def _ask(link: Link, query: str, parse: Callable[[str], T]) -> T | None:
    try:
        return parse(link.query(query))
    except LinkError:
        return None
