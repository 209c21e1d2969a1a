"""Windfreak SynthHD and SynthHD PRO. `channel` 1 is output A, and 2 is B."""

from labctl.analysis.errors import InputError, InstrumentError
from labctl.devices import replies
from labctl.devices.roles.instrument import Problem
from labctl.devices.roles.synthesizer import Synthesizer
from labctl.devices.wire.link import Framing

# Hz and dBm. Sources differ on the levels, and these are the narrower.
RANGES = {
    "v1.4": ((53e6, 13_999.999999e6), (-50.0, 20.0)),
    "HD": ((10e6, 15e9), (-50.0, 20.0)),
    "HDPRO": ((10e6, 24e9), (-40.0, 18.0)),
}
FINEST_GRID = 0.1  # Hz
LOCK_SECONDS = 1.0
MOST_STRAY_LINES = 20
SWITCHES = ("E?", "r?", "h?")  # the loop, the output stage, and the mute, which passes RF at 1
UNLOCKED = "its frequency is unlocked. Check the reference's cable, and the frequency set for it."
UNLEVELLED = (
    "its output is unlevelled: it cannot give this level at this frequency. Choose one nearer 0 dBm, "
    "and keep its max_power there."
)


class WindfreakSynthHd(Synthesizer):
    """Numbers go out in fixed point: `e`, `E` and `+` are commands, and `e` writes the EEPROM."""

    framing = Framing(write_end=b"")
    models = r"SynthHD.*Hardware Version (1\.4|2\.)"
    channels = 2

    _grid = FINEST_GRID
    _variant = ""

    def _greet(self) -> None:
        # Replies do not say what they answer, and old ones may still come. This one marks their end.
        self.link.write("v1")
        if not any("Version" in self.link.read() for _ in range(MOST_STRAY_LINES)):
            raise replies.garbled("", "a hardware version")

    def _identify(self) -> str:
        model, serial, firmware, hardware = self._ask("+", "-", "v0", "v1")
        if "Version" not in firmware or "Version" not in hardware:
            raise replies.garbled(f"{firmware}, {hardware}", "two versions")
        self._variant = self._ask("v2")[0] if "Version 2." in hardware else "v1.4"
        return f"{model} ({self._variant}), serial {replies.integer(serial)}, {firmware}, {hardware}"

    def _learn(self) -> None:
        if self._variant not in RANGES:
            raise replies.garbled(self._variant, "HD or HDPRO")
        self.frequency_range, self.power_range = RANGES[self._variant]
        if self._variant != "v1.4":
            self._grid = max(replies.number(self._ask("i?")[0]), FINEST_GRID)

    def _prepare(self) -> None:
        # Trigger, sweep, AM, pulse, dual pulse and FM. The reference stays as the user has set it.
        self._send("w0c0A0j0D0/0")
        self._learn()

    def _check_frequency(self, value: float) -> None:
        super()._check_frequency(value)
        nearest = round(value / self._grid) * self._grid
        if abs(value - nearest) > FINEST_GRID:
            raise InputError(
                f"{self.name}.frequency: {value:.12g} Hz is off the generator's grid of {self._grid:g} Hz. "
                f"Choose {nearest:.12g} Hz, or set a finer channel spacing on it."
            )

    def _read_frequency(self) -> float:
        return replies.number(self._ask("f?")[0]) * 1e6

    def _write_frequency(self, hertz: float) -> None:
        self._send(f"f{hertz / 1e6:.7f}")
        if self._flag("E?"):
            self._wait_for_lock()

    def _read_power(self) -> float:
        return replies.number(self._ask("W?")[0])

    def _write_power(self, dbm: float) -> None:
        self._send(f"W{dbm:.3f}")
        if not self._flag("V"):
            raise InstrumentError(f"at {dbm:g} dBm {UNLEVELLED}")

    def _read_output(self) -> bool:
        return all(self._switches())

    def _write_output(self, on: bool) -> None:
        if on:
            self._send("E1r1")
            self._wait_for_lock()  # still muted, so that no stray frequency comes out
            self._send("h1")
            return
        self._send("h0r0E0")
        if any(self._switches()):
            raise InstrumentError("has not switched its output off. Cut its power.")

    def _read_reference(self) -> str:
        source = self._ask("x?")[0]
        if source not in ("0", "1", "2"):
            raise replies.garbled(source, "0, 1 or 2")
        return "external" if source == "0" else "internal"

    def _read_fault(self) -> str:
        megahertz, dbm, *flags = self._ask("f?", "W?", *SWITCHES, "p", "V")
        loop, stage, unmuted, locked, levelled = map(replies.boolean, flags)
        on = loop and stage and unmuted
        if changed := self._changed(on, replies.number(megahertz) * 1e6, replies.number(dbm)):
            return changed
        if loop and not locked:
            return UNLOCKED
        return UNLEVELLED if on and not levelled else ""

    def _problems(self) -> list[Problem]:
        if self._read_reference() == "internal" or self._flag("E?"):
            return []
        megahertz = replies.number(self._ask("*?")[0])
        text = f"its lock shows only once RF is on. See that its reference input gets {megahertz:g} MHz."
        return [Problem(text, fatal=False)]

    def _wait_for_lock(self) -> None:
        if not self.wait_until(lambda: self._flag("p"), within=LOCK_SECONDS, every=0.02):
            raise InstrumentError(UNLOCKED)

    def _switches(self) -> list[bool]:
        return [replies.boolean(reply) for reply in self._ask(*SWITCHES)]

    def _flag(self, query: str) -> bool:
        return replies.boolean(self._ask(query)[0])

    def _send(self, commands: str) -> None:
        # The query ends the last number, and its reply shows that the right output has taken the commands.
        if (selected := self._ask(f"{commands}C?")[0]) != str(self.channel - 1):
            raise replies.garbled(selected, f"output {self.channel - 1}")

    def _ask(self, *queries: str) -> list[str]:
        """One write, which selects the output first: the other role may have selected its own."""
        self.link.write(f"C{self.channel - 1}{''.join(queries)}")
        return [self.link.read() for _ in queries]


DRIVERS = [WindfreakSynthHd]
