"""Any generator that takes lines of text, with its commands from the bench file."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

from labctl.analysis.errors import InputError
from labctl.devices import replies
from labctl.devices.families.described_synthesizer import FINEST_STEP, NO_OFF, DescribedSynthesizer
from labctl.devices.families.description import DBM, HERTZ, Description, is_on, measured
from labctl.devices.wire.link import Framing, Link

TERMINATORS = ("\n", "\r", "\r\n")
FIXED_POINT = r"(?::(?P<sign>\+?)\.(?P<decimals>\d{1,2})f)?"  # the formats e and g would round a frequency
WORD = r"(?::[ds])?"
COARSEST_FREQUENCY = 1e3  # Hz; a frequency between two steps is refused when it is set
COARSEST_LEVEL = 0.1  # dB


class Scpi(DescribedSynthesizer):
    """Sends one command in each message, since not every dialect can join them."""

    default_options: ClassVar[Mapping[str, Any]] = {
        **DescribedSynthesizer.default_options,
        "set_frequency": ":FREQ {:.2f}",
        "get_frequency": ":FREQ?",
        "set_power": ":POW {:.2f}",
        "get_power": ":POW?",
        "set_output": ":OUTP {}",
        "get_output": ":OUTP?",
        "acknowledgement": "",
        "terminator": "\n",
    }
    unneeded_for_off = DescribedSynthesizer.unneeded_for_off | {
        "set_frequency",
        "get_frequency",
        "set_power",
        "get_power",
    }
    switch_options = "set_output, get_output, on and off"

    def _make_link(self, framing: Framing, timeout: float) -> Link:
        end = Description(self.name, self.options).choice("terminator", TERMINATORS).encode()
        return super()._make_link(dataclasses.replace(framing, write_end=end, read_end=end[-1:]), timeout)

    def _describe(self, description: Description) -> None:
        super()._describe(description)
        for name in ("get_frequency", "get_power"):
            self._queries[name] = description.command(name, needed="Every setting is read back.")
        self._queries["get_output"] = description.command("get_output", needed=NO_OFF)

        self._frequency = description.template("set_frequency", FIXED_POINT, "a format such as {:.2f}")
        if (step := self._frequency.step * self._hertz_in_unit) > 1.001 * COARSEST_FREQUENCY:
            raise description.refusal(
                "set_frequency", f"rounds to {step:g} Hz, which would move the beat. Give it more decimals."
            )
        self._power = description.template("set_power", FIXED_POINT, "a format such as {:.2f}")
        if self._power.step > 1.001 * COARSEST_LEVEL:
            raise description.refusal("set_power", "rounds to 1 dB. Give it a decimal or two.")
        self.power.resolution = max(self.power.resolution, 1.001 * self._power.step)

        description.command("set_output", needed=NO_OFF)
        self._output = description.template("set_output", WORD, "{}")
        self._on, self._off = (str(word).strip() for word in self._given_words or (1, 0))
        self._acknowledgement = description.command("acknowledgement")

    def _check_frequency(self, value: float) -> None:
        super()._check_frequency(value)
        sent = float(self._frequency.text(value / self._hertz_in_unit)) * self._hertz_in_unit
        if abs(sent - value) > FINEST_STEP:
            raise InputError(
                f"{self.name}.frequency: {self.key('options.set_frequency')} would round {value:.12g} Hz. "
                f"Choose {sent:.12g} Hz."
            )

    def _send(self, command: str) -> None:
        self.link.write(command)
        if self._acknowledgement and (reply := self.link.read()) != self._acknowledgement:
            raise replies.garbled(reply, f"{self._acknowledgement} for {command}")

    def _set_frequency(self, hertz: float) -> None:
        self._send(self._frequency.filled(self._frequency.text(hertz / self._hertz_in_unit)))

    def _set_level(self, dbm: float) -> None:
        text = self._power.text(round(dbm, 6))
        if float(text) > self.max_power >= dbm:  # rounded up, past the limit
            text = self._power.text(float(text) - self._power.step)
        self._send(self._power.filled(text))

    def _switch(self, on: bool) -> None:
        self._send(self._output.filled(self._on if on else self._off))

    def _read_frequency(self) -> float:
        return measured(self.link.query(self._queries["get_frequency"]), HERTZ, self._hertz_in_unit)

    def _read_power(self) -> float:
        return measured(self.link.query(self._queries["get_power"]), DBM)

    def _read_output(self) -> bool:
        return is_on(self.link.query(self._queries["get_output"]), self._on, self._off)


DRIVERS = [Scpi]
