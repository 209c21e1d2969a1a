"""The SCPI grammar that several emulators share: keywords, joined commands, numbers and the error queue."""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar

from labctl.sim.bench import SimulatedBench
from labctl.sim.emulator import Emulator

Handler = Callable[..., str | bytes | None]
H = TypeVar("H", bound=Handler)

_SUFFIXES = {
    "": 1,
    "HZ": 1,
    "KHZ": 1e3,
    "MHZ": 1e6,
    "GHZ": 1e9,
    "DBM": 1,
    "DB": 1,
    "V": 1,
    "MV": 1e-3,
    "S": 1,
}
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d{1,2})?)\s*([A-Z]*)")
_QUEUE_LENGTH = 30


class ScpiError(Exception):
    """Raised by a handler. The arguments are the code and the text of the queue's entry."""


def command(*headers: str) -> Callable[[H], H]:
    """Mark a method as the handler of headers written as in a manual: `[:SOURce]:FREQuency[:CW]?`.

    It gets the number of each `#` in the header, then the argument's text.
    """

    def mark(handler: H) -> H:
        handler.headers = headers  # type: ignore[attr-defined]
        return handler

    return mark


def number(text: str, limits: tuple[float, float] | None = None) -> float:
    """Parse a numeric argument. `limits` define MIN and MAX, and are not enforced."""
    text = text.strip().upper()
    if limits and text[:3] in ("MIN", "MAX"):
        return limits[text.startswith("MAX")]
    match = _NUMBER.fullmatch(text)
    if not match or match[2] not in _SUFFIXES:
        raise ScpiError(-104, "Data type error")
    return float(match[1]) * _SUFFIXES[match[2]]


def switch(text: str) -> bool:
    return choice(text, "0", "OFF", "1", "ON") in ("1", "ON")


def choice(text: str, *keywords: str) -> str:
    """The short form of the keyword that `text` spells."""
    for keyword in keywords:
        short = _short(keyword)
        if text.strip().upper() in (short, keyword.upper()):
            return short
    raise ScpiError(-224, "Illegal parameter value")


def block(data: bytes, digits: int) -> bytes:
    return f"#{digits}{len(data):0{digits}}".encode() + data


def _short(keyword: str) -> str:
    return re.sub("[a-z]", "", keyword)


def _pattern(header: str) -> re.Pattern[str]:
    pattern = re.sub(
        r"[A-Za-z]+",
        lambda word: f"(?:{_short(word[0])}|{word[0].upper()})",
        re.sub(r"([*?])", r"\\\1", header),
    )
    return re.compile(pattern.replace("[", "(?:").replace("]", ")?").replace("#", r"(\d?)"))


class ScpiEmulator(Emulator):
    identity: ClassVar[str]
    no_error: ClassVar[str] = '+0,"No error"'
    faults: ClassVar[tuple[str, ...]] = ("error", "reset")
    # Settings that change nothing on the bench: header, then the keywords allowed, the default first.
    inert: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    def __init__(self, bench: SimulatedBench, roles: Mapping[int, str]) -> None:
        super().__init__(bench, roles)
        self.errors: list[str] = []
        self.settings: dict[str, str] = {}
        self.power_up()

    def power_up(self) -> None:
        """Take the state that the instrument has after a reset."""
        self.settings = {header: _short(keywords[0]) for header, keywords in self.inert.items()}

    def inject_error(self, role: str) -> None:
        self.queue_error(-310, "System error")

    def inject_reset(self, role: str) -> None:
        self.power_up()

    def queue_error(self, code: int, text: str) -> None:
        self.errors = [*self.errors, f'{code},"{text}"'][:_QUEUE_LENGTH]

    def respond(self, message: str) -> bytes:
        replies, branch = [], ""
        for part in filter(str.strip, message.split(";")):
            header, _, argument = part.strip().partition(" ")
            header = header.upper()
            if not header.startswith("*"):
                # Without a leading colon, a header goes on from the branch of the one before it.
                header = header if header.startswith(":") else f"{branch}:{header}"
                branch = header.rpartition(":")[0]
            try:
                handler, numbers = self._find(header)
                reply = handler(self, *numbers, argument.strip())
            except ScpiError as error:
                self.queue_error(*error.args)
            else:
                if reply is not None:
                    replies.append(reply.encode() if isinstance(reply, str) else reply)
        return b";".join(replies) + b"\n" if replies else b""

    @classmethod
    @functools.lru_cache(1024)
    def _find(cls, header: str) -> tuple[Handler, tuple[int, ...]]:
        for pattern, handler in cls._table():
            if match := pattern.fullmatch(header):
                return handler, tuple(int(digit or 1) for digit in match.groups())
        raise ScpiError(-113, "Undefined header")

    @classmethod
    @functools.cache
    def _table(cls) -> list[tuple[re.Pattern[str], Handler]]:
        members = (getattr(cls, name, None) for name in dir(cls))
        table: list[tuple[str, Any]] = [
            (h, member) for member in members for h in getattr(member, "headers", ())
        ]
        for header in cls.inert:
            table.append((header, functools.partial(cls._set_inert, header=header)))
            table.append((f"{header}?", lambda self, _, header=header: self.settings[header]))
        return [(_pattern(header), handler) for header, handler in table]

    def _set_inert(self, text: str, header: str) -> None:
        keywords = self.inert[header]
        self.settings[header] = (
            f"{switch(text):d}" if set(keywords) == {"0", "1"} else choice(text, *keywords)
        )

    @command("*IDN?")
    def identify(self, _: str) -> str:
        return self.identity

    @command("*OPC?")
    def operation_complete(self, _: str) -> str:
        return "1"

    @command("*WAI", "*OPC", "*ESE", "*SRE")
    def accept(self, _: str) -> None:
        """Every command is done when its handler returns, and no service request is ever sent."""

    @command("*STB?")
    def status_byte(self, _: str) -> str:
        return "4" if self.errors else "0"

    @command("*CLS")
    def clear_status(self, _: str) -> None:
        self.errors = []

    @command("*RST")
    def reset(self, _: str) -> None:
        self.power_up()

    @command(":SYSTem:ERRor[:NEXT]?")
    def next_error(self, _: str) -> str:
        return self.errors.pop(0) if self.errors else self.no_error
