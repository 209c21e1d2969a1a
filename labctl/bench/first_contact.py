"""Finds out what is at an address, with queries alone."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from labctl.analysis.errors import InstrumentError
from labctl.bench.claims import claimed
from labctl.bench.unknown_generator import scpi_options
from labctl.devices.registry import driver_for, driver_names, is_built_in
from labctl.devices.roles.instrument import Instrument
from labctl.devices.wire.link import Framing, Link, LinkError
from labctl.devices.wire.transports import SerialLink, link_to, one_spelling

SCPI_KINDS = ("lo", "digitizer")
KINDS = (*SCPI_KINDS, "rail", "probe", "shutter")  # one role of each
REPLY_SECONDS = 0.7
FIRST_REPLY_SECONDS = 15.0  # a DSO-X 2000 is silent for 10 s on a new connection
BOOT_SECONDS = 2.5  # an Arduino may restart when its port opens
WINDFREAK_SECONDS = 3.0  # generous, since to miss one would expose it to the other questions
QUIET_SECONDS = 0.05
MOST_GREETINGS, MOST_STALE_BYTES = 4, 8192
APT_HEADER = 6  # bytes
# One instrument's question is noise to the others, so those that noise can harm are asked first: GRBL takes
# single bytes for commands, a Windfreak takes letters ("e" writes its EEPROM), and APT loses count of bytes.
GRBL, WINDFREAK, APT = "grbl", "windfreak-synthhd", "thorlabs-apt"
Drivers = Mapping[tuple[str, str], type[Instrument]]  # by kind and name


@dataclass
class Contact:
    """`kind` is one of `KINDS`. Without a `driver`, `trouble` says why."""

    address: str
    identity: str = ""
    kind: str = ""
    driver: str = ""
    keys: dict[str, Any] = field(default_factory=dict)  # more for its table in the bench file
    trouble: str = ""


def contact_all(addresses: Iterable[str]) -> list[Contact]:
    """Side by side, once every address is known to be one."""
    distinct = list(dict.fromkeys(map(one_spelling, addresses)))
    for address in distinct:
        link_to(address, Framing(), REPLY_SECONDS)
    drivers = {(kind, name): driver_for(kind, name) for kind in KINDS for name in driver_names(kind)}
    drivers = {key: driver for key, driver in drivers.items() if driver.models}
    with ThreadPoolExecutor(len(distinct)) as pool:
        return list(pool.map(lambda address: _contact(address, drivers), distinct))


def _contact(address: str, drivers: Drivers) -> Contact:
    def refuse_to_stop() -> dict[str, str]:
        return {"init": f"NOT SAFE: `labctl init` is asking {address}. Run `labctl off` again."}

    try:
        with claimed({address: address}, refuse_to_stop):
            is_serial = isinstance(link_to(address, Framing(), REPLY_SECONDS), SerialLink)
            found = next(filter(None, (_on_serial_port if is_serial else _on_visa)(address, drivers)), None)
    except InstrumentError as error:
        reason = str(error).removeprefix(f"{address}: {address} ").rstrip(".")
        advice = " Check its power, its cable and the address." * isinstance(error, LinkError)
        return Contact(address, trouble=f"{reason}.{advice}")
    return found or Contact(
        address,
        trouble="does not answer in any way that labctl knows. Check its power, cable and baud rate."
        if is_serial
        else "does not answer *IDN?. Check its power, its cable and the port.",
    )


def _on_visa(address: str, drivers: Drivers) -> Iterator[Contact | None]:
    found = _ask_scpi(address, drivers, Framing(), FIRST_REPLY_SECONDS)
    if found and not found.driver and "," not in found.identity:  # a laser's console greets, and has no *IDN?
        for name, device in _with_own_protocols(address, drivers).items():
            if device.name == "probe":
                yield _ask_as(device, name)
    yield found


def _on_serial_port(address: str, drivers: Drivers) -> Iterator[Contact | None]:
    devices = _with_own_protocols(address, drivers)
    grbl, windfreak, apt = (devices.pop(name) for name in (GRBL, WINDFREAK, APT))
    is_port, before = "://" not in address, grbl.link.bytes_sent + windfreak.link.bytes_sent
    yield _ask_as(grbl, GRBL, BOOT_SECONDS if is_port else REPLY_SECONDS)
    yield _ask_as(windfreak, WINDFREAK, WINDFREAK_SECONDS)
    sent = (grbl.link.bytes_sent + windfreak.link.bytes_sent - before) * is_port
    yield _ask_as(apt, APT, first=b" " * (-sent % APT_HEADER))
    for name, device in sorted(devices.items(), key=lambda item: -item[1].framing.baud):
        yield _ask_as(device, name, first=device.framing.write_end)
    for baud in (Framing.baud, 9600) if is_port else (Framing.baud,):
        yield _ask_scpi(address, drivers, Framing(baud=baud), REPLY_SECONDS)


def _with_own_protocols(address: str, drivers: Drivers) -> dict[str, Instrument]:
    """Only ours: nobody has checked what another package's question does to our instruments."""
    return {
        name: driver(address, name=kind, timeout=REPLY_SECONDS)
        for (kind, name), driver in drivers.items()
        if is_built_in(name) and (kind not in SCPI_KINDS or name == WINDFREAK)
    }


def _ask_as(device: Instrument, name: str, seconds: float = 0.0, first: bytes = b"") -> Contact | None:
    """Greet and identify as the driver does. `first` ends what earlier questions have left unfinished."""
    link, found = device.link, Contact(device.address, kind=device.name, driver=name)
    link.framing, link.timeout = device.framing, seconds or REPLY_SECONDS  # drivers may share one link
    with contextlib.closing(device):
        link.open()
        is_windfreak = False
        try:
            _clear(link, first)
            device._greet()
            is_windfreak = name == WINDFREAK
            found.identity = device._identify()
        except LinkError:
            pass
        except InstrumentError as error:  # it speaks this protocol, and has a complaint
            found.trouble = str(error)
            return found
    if re.search(device.models, found.identity, re.IGNORECASE):
        return found
    if is_windfreak:  # any further question would change its settings
        return Contact(device.address, found.identity, trouble="is a Windfreak that has no driver here.")
    return None


def _ask_scpi(address: str, drivers: Drivers, framing: Framing, seconds: float) -> Contact | None:
    with contextlib.closing(link_to(address, framing, REPLY_SECONDS)) as link:
        link.open()
        is_serial, lines = isinstance(link, SerialLink), list[str]()
        try:
            _clear(link, framing.write_end * is_serial)
            link.write("*IDN?")
            while len(lines) < MOST_GREETINGS and not (lines and lines[-1].count(",") >= 3):
                lines.append(link.read(timeout=REPLY_SECONDS if lines else seconds))
        except LinkError as error:
            if "refused" in str(error).lower():
                raise LinkError("refuses the connection") from error
        if not lines or (is_serial and "," not in lines[-1]):  # which may be any complaint
            return None
        identity = ",".join(part.strip() for part in lines[-1].split(","))[:200]
        found = Contact(address, identity, keys={"baud": framing.baud} if framing != Framing() else {})
        for (kind, name), driver in drivers.items():
            if re.search(driver.models, identity, re.IGNORECASE):
                found.kind, found.driver = kind, name
                return found
        is_console = "," not in identity and len(lines) > 1
        if not is_console and (options := scpi_options(link, identity)):
            found.kind, found.driver, found.keys["options"] = "lo", "scpi", options
        else:
            found.trouble = "has no driver here, and does not answer as a generator does."
        return found


def _clear(link: Link, first: bytes) -> None:
    if first:
        link.write_bytes(first)
        with contextlib.suppress(LinkError):
            for _ in range(MOST_STALE_BYTES):
                link.read_bytes(1, timeout=QUIET_SECONDS)
