"""Follows the settings that a plan asks for, notices when they change, and restores RF after a pause."""

import contextlib
import functools
import logging
from collections.abc import Mapping
from typing import Any

from labctl.analysis.errors import InstrumentError
from labctl.devices import abilities
from labctl.devices.protocols import Setting
from labctl.plans.core.bench_roles import Roles
from labctl.plans.core.stubs import Plan, call, finished

log = logging.getLogger("labctl")
_UNITS = {"frequency": "Hz", "power": "dBm", "window": "s", "current": "A"}
Wanted = Mapping[str, Any]  # by the name of a setting. None stands for unknown.


class SettingsWatch:
    """It compares with what was last written, and so asks no instrument. `Health` does that."""

    def __init__(self, bench: Roles) -> None:
        self._bench = bench
        settings = {name: setting for name, (setting, _) in bench.operating_point().items()}
        generators = dict(settings)
        if averaging := abilities.averaging(bench.digitizer):
            settings |= {"digitizer.window": averaging.window, "digitizer.averages": averaging.averages}
        self._lasers = {f"{role}.current": laser.current for role, laser in bench.lasers().items()}
        self._outputs = {f"{role}.output": switch for role, switch in bench.switches().items()}
        # Outputs come last, so that RF returns only at the right level.
        self._settings: dict[str, Setting] = {**settings, **self._lasers, **self._outputs}
        self._read_back: dict[str, Setting] = {**generators, **self._outputs}
        self._set_by_plan: set[str] = set()
        self._names = {setting: name for name, setting in self._settings.items()}
        self._told: set[str] = set()
        self.wanted: Wanted = {}  # replaced at each change, so that a message can keep an older one
        self.puts_back = False  # else a change is only reported
        self.held = False  # the guard has switched outputs off that the plan may want on
        self.incidents: list[str] = []
        self.accept()

    def accept(self) -> None:
        """Take the present settings for the wanted ones."""
        now = {name: setting.last_written for name, setting in self._settings.items()}
        self.wanted = now | {name: self.wanted[name] for name in self._outputs if self.held}

    def expect(self) -> None:
        """Staging makes a device forget its setpoints, and with them any reset since the plan set them."""
        for setting in self._read_back.values():
            setting.expect()

    def read_instruments(self) -> dict[str, dict[str, tuple[Any, str]]]:
        """What the instruments are set to at the start of a run, as `Run.settings` gives it.

        What the plan has set must still hold, or the health check finds a fault. The rest is accepted.
        """
        self._told.clear()
        for name in self._changed(self.wanted):
            if not self._is_held(name) and self.wanted[name] is not None:
                self._report(
                    name, self.wanted[name], self._settings[name].last_written, "The run keeps that."
                )
        self.expect()
        found = {}
        for name, setting in self._read_back.items():
            with contextlib.suppress(InstrumentError):  # the health check names a lasting cause
                if name not in self._set_by_plan:
                    self._adopt(name)
                elif not self._is_held(name):
                    found[name] = setting.get()
        self._told.clear()
        self.accept()
        settings: dict[str, dict[str, tuple[Any, str]]] = {}
        for name, value in {**self.wanted, **found}.items():
            role, _, key = name.partition(".")
            if value is not None:
                settings.setdefault(role, {})[key] = (value, _UNITS.get(key, ""))
        return settings

    def note_set(self, target: object, value: Any) -> None:
        """The plan has set something."""
        if name := self._names.get(target):  # type: ignore[call-overload]
            self.wanted = {**self.wanted, name: value}
            self._set_by_plan.add(name)

    def disturbance(self) -> str:
        """Why a capture since the last `gate` cannot be trusted; else empty."""
        changed = [name for name in self._changed(self.wanted) if self._is_restored(name)]
        return f"{', '.join(changed)} changed during the point." if changed else ""

    def gate(self) -> Plan[None]:
        """Bring the bench to the wanted settings before a measurement, or report where it differs.

        This is a message, so the RunEngine repeats it with the measurement after a pause.
        """
        yield from call(functools.partial(self._enforce, self.wanted))

    async def _enforce(self, wanted: Wanted) -> None:
        self._bench.interlock.check_may_drive()
        for name in self._changed(wanted):
            setting = self._settings[name]
            found = setting.last_written
            if not self._is_restored(name):
                self._report(name, wanted[name], found, "The points before and after it differ in that.")
                self.wanted = {**self.wanted, name: found}
                continue
            if not self._is_held(name):
                self._told.discard(name)
                self._report(name, wanted[name], found, "It was put back before the next point.")
            await finished(setting.set(bool(wanted[name]) if name in self._outputs else wanted[name]))
        self.held = False

    def _changed(self, wanted: Wanted) -> list[str]:
        return [
            name
            for name, setting in self._settings.items()
            if (now := setting.last_written) != wanted[name]
            and (name not in self._outputs or bool(now) != bool(wanted[name]))
        ]

    def _adopt(self, name: str) -> None:
        setting = self._settings[name]
        written = setting.last_written
        if setting.adopt():
            self.incidents.append(
                f"{name} was last set to {_text(name, written)}, but reads "
                f"{_text(name, setting.last_written)}. The run keeps that. Check for a reset or another user."
            )

    def _is_held(self, name: str) -> bool:
        return self.held and name in self._outputs

    def _is_restored(self, name: str) -> bool:
        if name in self._outputs:
            return self.held or self.puts_back
        return self.puts_back and name not in self._lasers and self.wanted[name] is not None

    def _report(self, name: str, before: Any, now: Any, outcome: str) -> None:
        if name not in self._told:
            self._told.add(name)
            origin = "" if before is None else f" from {_text(name, before)}"
            self.incidents.append(f"{name} was changed{origin} to {_text(name, now)} in mid-run. {outcome}")

    def take_incidents(self) -> list[str]:
        """They are logged too, since the user may have meant the change."""
        incidents, self.incidents = self.incidents, []
        for incident in incidents:
            log.warning(incident)
        return incidents

    def note_overrides(self) -> None:
        """Before a plan sets the bench file's operating point: tell where the user had set another."""
        for name, (setting, value) in self._bench.operating_point().items():
            if setting.last_written not in (None, value):
                self.incidents.append(
                    f"{name} had been set to {_text(name, setting.last_written)} on the device, but this run "
                    f"uses the bench's {_text(name, value)}. To change that, give `open_bench` an override."
                )


def _text(name: str, value: Any) -> str:
    kind = name.rpartition(".")[2]
    if kind == "output":
        return "on" if value else "off"
    return f"{value:.12g} {_UNITS.get(kind, '')}".strip() if isinstance(value, int | float) else repr(value)
