"""The base class of the drivers that wrap a generator class of another project."""

import importlib
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

from labctl.analysis.errors import InputError, InstrumentError, suggest
from labctl.devices import replies
from labctl.devices.families.described_synthesizer import NO_OFF, DescribedSynthesizer
from labctl.devices.families.description import Description, is_on
from labctl.devices.wire.client_link import ClientLink, visa_name
from labctl.devices.wire.link import Framing, Link

_PUBLIC_PATH = re.compile(r"[A-Za-z]\w*(\.[A-Za-z]\w*)*", re.ASCII)
_METHOD = re.compile(r"([A-Za-z]\w*)\(\)", re.ASCII)


class BridgedSynthesizer(DescribedSynthesizer):
    """The class is imported when the device is made, and constructed for each connection."""

    default_options: ClassVar[Mapping[str, Any]] = {
        **DescribedSynthesizer.default_options,
        "class": "",
        "frequency": "frequency",
        "power": "power",
        "output": "",
    }
    unneeded_for_off = DescribedSynthesizer.unneeded_for_off | {"frequency", "power"}
    switch_options = "output, on and off"
    homes: ClassVar[tuple[str, ...]]  # the only packages from which a class is imported
    example: ClassVar[str]
    link: ClientLink

    def __init__(self, address: str, *, baud: int | None = None, **kwargs: Any) -> None:
        super().__init__(address, baud=baud, **kwargs)
        self._baud = baud

    def _load(self) -> None:
        self._class = self._imported()

    def _describe(self, description: Description) -> None:
        super()._describe(description)
        self._description, options = description, self.options
        if not (_PUBLIC_PATH.fullmatch(options["class"]) and options["class"].startswith(self.homes)):
            homes = " or ".join(home.rstrip(".") for home in self.homes)
            raise description.refusal("class", f'is no class in {homes}. Write it as in "{self.example}".')
        if not options["output"]:
            raise description.refusal("output", f"is empty. Name what says whether RF is on: {NO_OFF}")
        for name in ("frequency", "power", "output"):
            if not _PUBLIC_PATH.fullmatch(options[name]):
                raise description.refusal(name, 'is no public name. Write it as in "power" or "ch_1.power".')

    def _imported(self) -> type:
        path = self.options["class"]
        package, (module_name, _, name) = path.partition(".")[0], path.rpartition(".")
        try:
            module = importlib.import_module(module_name)
        except Exception as error:
            if isinstance(error, ModuleNotFoundError) and error.name == package:
                raise self._description.refusal("class", f"needs a package: pip install {package}") from error
            raise self._description.refusal("class", f"cannot be imported: {error}. Check it.") from error
        classes = {key: found for key, found in vars(module).items() if self._is_instrument(found)}
        if name not in classes:
            hint = suggest(name, classes) if classes else f'Write it as in "{self.example}".'
            raise self._description.refusal("class", f"is no VISA instrument class of {package}. {hint}")
        return classes[name]  # type: ignore[no-any-return]

    def _is_instrument(self, found: object) -> bool:
        return (
            isinstance(found, type)
            and found.__module__.startswith(self.homes)
            and issubclass(found, self._base())
        )

    def _make_link(self, framing: Framing, timeout: float) -> Link:
        super()._make_link(framing, timeout)  # refuses what is no address
        return ClientLink(self.address, framing, timeout, self._connect)

    def _connect(self) -> tuple[Any, Any, Callable[[], None]]:
        name = visa_name(self.address)
        client, resource, close = self._construct(name)
        if self._baud and name.startswith("ASRL"):
            resource.baud_rate = self._baud
        return client, resource, close

    def _identify(self) -> str:
        return super()._identify() if self._queries["get_identity"] else self._class.__name__

    def _place(self, setting: str) -> tuple[Any, str]:
        """The setting's object, and its name there. A name that it lacks would be set in silence."""
        owner, (*parts, name) = self.link.client, self.options[setting].split(".")
        for part in parts:
            channels = self._channels(owner)
            if part not in channels:
                raise self._unknown(setting, part, channels)
            owner = channels[part]
        if name not in self._settings(owner):
            raise self._unknown(setting, name, self._settings(owner))
        return owner, name

    def _unknown(self, setting: str, name: str, known: Iterable[str]) -> InputError:
        hint = suggest(name, known) if known else "See its documentation."
        return self._description.refusal(setting, f"is not in {self._class.__name__}. {hint}")

    def _read(self, setting: str) -> Any:
        place, sent = self._place(setting), self.link.bytes_sent
        value = self.link.call(lambda: self._get(*place))
        if self.link.bytes_sent == sent:
            raise self._description.refusal(
                setting, "is not read from the generator. Name a setting that is."
            )
        return value

    def _write(self, setting: str, value: object) -> None:
        place = self._place(setting)

        def assign() -> Exception | None:
            try:
                self._set(*place, value)
            except (ValueError, TypeError, LookupError, AttributeError, NotImplementedError) as error:
                return error  # the class's own refusal, which a new connection would not cure
            return None

        if error := self.link.call(assign):
            advice = self._switch_advice if setting == "output" else "Choose another value."
            reason = error.args[0] if error.args else type(error).__name__
            raise InstrumentError(
                f"{self._class.__name__} refuses {value!r} for {place[1]}: {reason}. {advice}"
            )

    def _read_frequency(self) -> float:
        return replies.number(str(self._read("frequency"))) * self._frequency_factor()

    def _set_frequency(self, hertz: float) -> None:
        self._write("frequency", hertz / self._frequency_factor())

    def _read_power(self) -> float:
        return replies.number(str(self._read("power")))

    def _set_level(self, dbm: float) -> None:
        self._write("power", dbm)

    def _read_output(self) -> bool:
        return is_on(self._read("output"), *self._words())

    def _switch(self, on: bool) -> None:
        methods = [self._method(name) for name in ("on", "off")]  # both, so that a wrong off stops an on
        if method := methods[not on]:
            self.link.call(method)
        else:
            self._write("output", self._words()[not on])

    def _method(self, option: str) -> Callable[[], object] | None:
        """Some classes switch RF with methods, which the bench file writes as "enable()"."""
        if not (match := _METHOD.fullmatch(str(self.options[option]))):
            return None
        owner = self._place("output")[0]
        if not callable(getattr(type(owner), match[1], None)):
            raise self._description.refusal(option, f"is no method of {type(owner).__name__}. {NO_OFF}")
        return getattr(owner, match[1])  # type: ignore[no-any-return]

    def _words(self) -> tuple[object, object]:
        return self._given_words or (True, False)

    def _frequency_factor(self) -> float:
        return self._hertz_in_unit

    def _base(self) -> type:
        raise NotImplementedError

    def _construct(self, resource_name: str) -> tuple[Any, Any, Callable[[], None]]:
        """The connected object, its PyVISA resource, and what closes both."""
        raise NotImplementedError

    def _channels(self, owner: Any) -> Mapping[str, Any]:
        raise NotImplementedError

    def _settings(self, owner: Any) -> Iterable[str]:
        raise NotImplementedError

    def _get(self, owner: Any, name: str) -> Any:
        raise NotImplementedError

    def _set(self, owner: Any, name: str, value: object) -> None:
        raise NotImplementedError
