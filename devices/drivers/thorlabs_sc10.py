"""Thorlabs SC10 shutter controller."""

from labctl.analysis.errors import InstrumentError
from labctl.devices import replies
from labctl.devices.roles.instrument import Problem
from labctl.devices.roles.shutter import Shutter
from labctl.devices.wire.link import Framing

MANUAL = 1
TRAVEL_SECONDS = 0.5
MOST_STRAY_PROMPTS = 5
INTERLOCK = "its interlock has tripped. Close the interlock, and check the cable to the shutter."


class ThorlabsSc10(Shutter):
    """`output` is what the blade's sensor shows, not what was asked for."""

    framing = Framing(write_end=b"\r", read_end=b"> ", baud=9600)
    models = r"SC10"

    def _greet(self) -> None:
        # Not a bare line end, which would carry out an "ens" that someone has left half sent.
        self.link.write("id?")
        if not any("id?" in self.link.read() for _ in range(MOST_STRAY_PROMPTS)):
            raise replies.garbled("", "the echo of id?")

    def _identify(self) -> str:
        return " ".join(self._ask("id?").split())

    def _check_output(self, on: bool) -> None:
        if on and (obstacles := self.attempt(self._obstacles)):
            raise InstrumentError(f"{self.name}: {obstacles[0]}")

    def _read_output(self) -> bool:
        return not self._flag("closed?")

    def _write_output(self, on: bool) -> None:
        # There is only a toggle. Asking first makes this safe to repeat when its reply is lost.
        if self._flag("ens?") != on:
            self._ask("ens")
        if not self.wait_until(lambda: self._read_output() == on, within=TRAVEL_SECONDS, every=0.01):
            if not on:
                raise InstrumentError("did not close. Block the beam, then check the shutter and its cable.")
            raise InstrumentError("did not open. Check its key, the shutter and its cable.")

    def _read_fault(self) -> str:
        fault = super()._read_fault()
        # A falling blade cuts the beam before the sensor shows it.
        if not fault and self.output.setpoint and not self._flag("ens?"):
            fault = "output reads off but was set to on. Check for a reset, its key, or another user."
        return INTERLOCK if fault and self._flag("interlock?") else fault

    def _problems(self) -> list[Problem]:
        return [Problem(text) for text in self._obstacles()]

    def _obstacles(self) -> list[str]:
        obstacles = [INTERLOCK] if self._flag("interlock?") else []
        # Not put right from here, since an external gate may be part of the lab's safety wiring.
        if (mode := replies.integer(self._ask("mode?"))) != MANUAL:
            obstacles.append(f"is in mode {mode}, where a timer or a gate moves it. Select its manual mode.")
        return obstacles

    def _flag(self, query: str) -> bool:
        return replies.boolean(self._ask(query))

    def _ask(self, command: str) -> str:
        reply = self.link.query(command)
        echo, _, answer = reply.partition("\r")
        # All our commands exist, so one that is refused was damaged on its way.
        if echo != command or "CMD_" in answer:
            raise replies.garbled(reply, f"the echo of {command} and its answer")
        return answer.strip()


DRIVERS = [ThorlabsSc10]
