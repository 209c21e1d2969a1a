"""A generator class of QCoDeS or qcodes_contrib_drivers, named in the bench file."""

import contextlib
import importlib
import logging
import uuid
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from labctl.devices.families.bridged_synthesizer import BridgedSynthesizer
from labctl.devices.families.description import HERTZ

USUAL_WORDS = ((True, False), ("ON", "OFF"), ("on", "off"), ("On", "Off"), (1, 0))
_QUIET = logging.NullHandler()  # with no handler at all, QCoDeS prints a traceback for a failed connection


class Qcodes(BridgedSynthesizer):
    homes = ("qcodes.instrument_drivers.", "qcodes_contrib_drivers.drivers.")
    example = "qcodes.instrument_drivers.Keysight.KeysightN5183B"

    def _base(self) -> type:
        # Other instruments may take their address for the path of a library to load.
        return importlib.import_module("qcodes.instrument").VisaInstrument  # type: ignore[no-any-return]

    def _construct(self, resource_name: str) -> tuple[Any, Any, Callable[[], None]]:
        logging.getLogger("qcodes").addHandler(_QUIET)
        changes: dict[str, Any] = {
            "connect_message": lambda *arguments, **named: None,  # it prints, into a command's JSON
            "default_timeout": self.link.timeout,
        }
        if resource_name.upper().endswith("SOCKET"):
            changes["device_clear"] = lambda client: None  # on a socket it can loop for ever
            changes["default_terminator"] = getattr(self._class, "default_terminator", None) or "\n"
        quiet = type(self._class)(self._class.__name__, (self._class,), changes)
        client = quiet(f"labctl_{uuid.uuid4().hex}", resource_name)  # names are the whole process's
        return client, client.visa_handle, client.close

    def _channels(self, owner: Any) -> Mapping[str, Any]:
        return {name: found for name, found in owner.submodules.items() if hasattr(found, "submodules")}

    def _settings(self, owner: Any) -> Iterable[str]:
        return list(owner.parameters)

    def _place(self, setting: str) -> tuple[Any, str]:
        owner, name = super()._place(setting)
        unit = owner.parameters[name].unit
        if unit and setting != "output" and unit not in (HERTZ if setting == "frequency" else ("dBm",)):
            raise self._description.refusal(setting, f"is in {unit}. Name a parameter in Hz or dBm.")
        return owner, name

    def _get(self, owner: Any, name: str) -> Any:
        return owner.parameters[name].get()

    def _set(self, owner: Any, name: str, value: object) -> None:
        owner.parameters[name].set(value)

    def _frequency_factor(self) -> float:
        owner, name = self._place("frequency")
        return HERTZ.get(owner.parameters[name].unit, self._hertz_in_unit)

    def _words(self) -> tuple[object, object]:
        if not self._given_words:
            owner, name = self._place("output")
            for words in USUAL_WORDS:
                with contextlib.suppress(ValueError, TypeError):
                    for word in words:
                        owner.parameters[name].validate(word)
                    return words
        return super()._words()


DRIVERS = [Qcodes]
