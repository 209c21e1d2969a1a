"""Gives the instruments that have answered their roles, and fills them into the template."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import tomli_w

from labctl.bench.first_contact import WINDFREAK, Contact
from labctl.devices.families.spectrum_analyser import SpectrumAnalyser
from labctl.devices.registry import driver_for

ROLES_OF_KIND = {
    "lo": ("lo", "signal"),
    "rail": ("rail", "signal_rail"),
    "probe": ("probe", "coupling"),
    "digitizer": ("digitizer",),
    "shutter": ("shutter",),
}


@dataclass
class Assignment:
    roles: dict[str, Contact] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # how they were assigned, and what is left to do
    left_out: list[Contact] = field(default_factory=list)  # each with its `trouble`


def assign(contacts: Sequence[Contact]) -> Assignment:
    """Instruments of one kind take that kind's roles in the order of their addresses."""
    result = Assignment()
    roles, notes = result.roles, result.notes
    for found in contacts:
        free = [role for role in ROLES_OF_KIND.get(found.kind, ()) if role not in roles]
        if free:
            roles[free[0]] = found
        elif found.driver:
            taken = " and ".join(ROLES_OF_KIND[found.kind])
            result.left_out.append(
                replace(found, trouble=f"is left out: earlier addresses have filled {taken}.")
            )
        else:
            result.left_out.append(found)
    for first, *others in ROLES_OF_KIND.values():
        if first == "lo" and "signal" not in roles and "lo" in roles and roles["lo"].driver == WINDFREAK:
            roles["signal"] = replace(roles["lo"], keys={"channel": 2})
            notes.append("The Windfreak is the only generator, so output A is lo and output B is signal.")
        elif others and others[0] in roles:
            notes.append(f"{first} and {others[0]} follow the order of your addresses. Swap them if need be.")
    for role, found in roles.items():
        if found.trouble:
            notes.append(f"{role}: {found.trouble}")
        if found.driver == "scpi":
            notes.append(f"{role}: no driver knows this model. Check its scpi table against its manual.")
        if issubclass(driver_for(role, found.driver), SpectrumAnalyser):
            notes.append(f"{role}: DC can destroy its input. Fit a DC block, then set dc_block = true.")
    if missing := [
        role for role in ("lo", "signal", "rail", "probe", "coupling", "digitizer") if role not in roles
    ]:
        notes.append(f"Still without an address: {', '.join(missing)}.")
    return result


def filled(template: str, assignment: Assignment) -> str:
    text = template
    for role, found in assignment.roles.items():
        keys = {"driver": found.driver, "address": found.address, **found.keys}
        options = keys.pop("options", None)
        head = f"[instruments.{role}]"
        section = re.search(rf"^{re.escape(head)}\n(?:.+\n)*", text, re.MULTILINE)
        kept = section[0].splitlines(keepends=True)[1:] if section else []
        lines = [
            f"{head}\n",
            _comment(found.identity) if found.identity else "",
            tomli_w.dumps(keys),
            *(line for line in kept if line.partition(" =")[0] not in keys),
            tomli_w.dumps({"instruments": {role: {"options": options}}}) if options else "",
        ]
        start, end = section.span() if section else (len(text), len(text))
        text = text[:start] + "\n" * (not section) + "".join(lines) + text[end:]
    for found in assignment.left_out:
        text += "\n" + _comment(" ".join(filter(None, (f"{found.address}:", found.identity, found.trouble))))
        if found.identity and not found.driver:
            text += '# If it is a generator, describe it with driver = "scpi": see docs/any-generator.md.\n'
    return text


def _comment(text: str) -> str:
    """An instrument's reply can neither end the comment nor make the file invalid."""
    return f"# {''.join(letter if letter.isprintable() else '?' for letter in text)}\n"
