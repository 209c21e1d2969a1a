"""A generator class of PyMeasure, named in the bench file."""

import importlib
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from labctl.devices.families.bridged_synthesizer import BridgedSynthesizer

_filtering = threading.Lock()  # the filters of warnings are the whole process's


class PyMeasure(BridgedSynthesizer):
    homes = ("pymeasure.instruments.",)
    example = "pymeasure.instruments.anritsu.AnritsuMG3692C"

    def _base(self) -> type:
        return importlib.import_module("pymeasure.instruments").Instrument  # type: ignore[no-any-return]

    def _construct(self, resource_name: str) -> tuple[Any, Any, Callable[[], None]]:
        with _filtering, warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # they address the class's authors
            client = self._class(resource_name)
        resource = client.adapter.connection
        if resource_name.upper().endswith("SOCKET") and not resource.read_termination:
            resource.read_termination = "\n"  # a socket has no other mark for the end of a reply
        return client, resource, client.adapter.close

    def _channels(self, owner: Any) -> Mapping[str, Any]:
        channel = importlib.import_module("pymeasure.instruments").Channel
        return {name: found for name, found in vars(owner).items() if isinstance(found, channel)}

    def _settings(self, owner: Any) -> Iterable[str]:
        return [name for name in dir(type(owner)) if isinstance(getattr(type(owner), name, None), property)]

    def _get(self, owner: Any, name: str) -> Any:
        return getattr(owner, name)

    def _set(self, owner: Any, name: str, value: object) -> None:
        setattr(owner, name, value)


DRIVERS = [PyMeasure]
