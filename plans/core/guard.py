"""Stands between a plan and the RunEngine, and keeps the bench safe however the plan pauses or ends."""

import contextlib
import logging
from collections.abc import Callable
from typing import Any, TypeVar

from bluesky.utils import IllegalMessageSequence, Msg, RunEngineControlException, ensure_generator

from labctl.analysis.errors import InstrumentError, Stopped
from labctl.analysis.start_record import StartRecord
from labctl.devices import abilities
from labctl.devices.proxy import Proxy
from labctl.devices.roles.instrument import Instrument
from labctl.plans.core.bench_roles import Roles
from labctl.plans.core.health import Health
from labctl.plans.core.run_start import open_run
from labctl.plans.core.stock_run import StockRun
from labctl.plans.core.stubs import Chore, Plan, with_plain_errors

T = TypeVar("T")
log = logging.getLogger("labctl")


def guarded(bench: Roles, plan: Plan[T]) -> Plan[T]:
    """Give any Bluesky plan the bench's limits, health checks and safe ending.

    A pause, a suspension or any ending turns RF off and stops the rails. RF that was on returns just before
    the plan measures again. A point that meets a fault is triggered again once that has passed, and is
    flagged if it stays. The plan's runs record the bench, and whether it is simulated.

    Parameters
    ----------
    bench : Bench
        From `labctl.open_bench`.
    plan : generator
        A stock plan, or one of your own.

    Returns
    -------
    generator
        A plan for a RunEngine, with the result of `plan`.

    Examples
    --------
    >>> from bluesky import RunEngine, plan_stubs
    >>> from labctl.plans import guarded
    >>> with labctl.open_bench("paper", sim=True) as bench:
    ...     _ = RunEngine()(guarded(bench, plan_stubs.mv(bench.lo.output, True)))
    ...     bench.lo.output.get()
    False
    """
    plan = ensure_generator(plan)  # Bluesky also takes a list of messages
    return (yield from Guard(bench).run(plan))


class Guard:
    """A finalizer does not run on a pause or a halt, but the RunEngine tells what is staged of both."""

    name, parent = "guard", None

    def __init__(self, bench: Roles, *, own_plan: bool = False) -> None:
        bench.interlock.check_may_drive()
        self._bench, self._own_plan = bench, own_plan
        self.health = Health(bench)
        self._settings = self.health.settings
        self._settings.puts_back = own_plan
        self._staged = contextlib.ExitStack()
        self._stock_runs: dict[object, StockRun] = {}
        self._inner: Guard | None = None  # a guarded plan within this one looks after itself
        self._ending: Exception | None = None  # thrown into the plan, which has not measured since
        self._silent: set[str] = set()  # roles that could not be made safe just now, and are not asked twice
        devices = bench.devices()
        settings = [*(setting for setting, _ in bench.operating_point().values()), *bench.switches().values()]
        settings += [setpoint for device in devices.values() for setpoint in abilities.setpoints(device)]
        # An adapter equals its device, so this finds it for a plan that names the device itself.
        self._adapters = {target: target for target in (*devices.values(), *settings)}
        self._slow_to_read = {
            device
            for role, device in devices.items()
            if isinstance(device, Instrument) and role != "digitizer"
        }

    def run(self, plan: Plan[T]) -> Plan[T]:
        yield Msg("stage", self)
        try:
            result = yield from self._supervise(with_plain_errors(plan))
        except Exception as error:
            yield Msg("unstage", self)
            for failure in self._bench.unsafe:
                if failure not in vars(error).get("__notes__", ()):
                    error.add_note(failure)
            raise
        yield Msg("unstage", self)
        if self._bench.unsafe:
            raise InstrumentError("\n".join(self._bench.unsafe))
        return result

    def stage(self) -> list[object]:
        interlock = self._bench.interlock
        self._staged.enter_context(interlock.in_use())
        self._staged.callback(self.health.close)
        interlock.unsafe = {}
        interlock.on_rail_stop.append(self._hold_rf)
        self._staged.callback(interlock.on_rail_stop.remove, self._hold_rf)
        if finder := abilities.beat_finder(self._bench.digitizer):
            self._staged.callback(setattr, finder, "watch", finder.watch)
            finder.watch = self.health.watch
        return [self]

    def unstage(self) -> list[object]:
        with self._staged:
            self._make_safe()
            for failure in self._bench.unsafe:
                log.error(failure)
        return [self]

    def pause(self) -> None:
        self._make_safe()
        self._silent = set()
        for failure in self._bench.unsafe:
            log.error(failure)

    def resume(self) -> None:
        """RF returns with the next measurement, since another suspension may follow this one."""

    def _hold_rf(self) -> None:
        self._silent |= self.health.hold_rf(spare=self._silent).keys()

    def _make_safe(self) -> None:
        self._settings.held = True
        devices = {role: device for role, device in self._bench.devices().items() if role not in self._silent}
        self._silent |= self._bench.interlock.make_safe(devices).keys()

    def _interrupt(self, error: Exception) -> None:
        """Act before the plan's clean-up, which may wait for a callback or an instrument."""
        if isinstance(error, RunEngineControlException):
            self._make_safe()
            self._settings.held = False  # for good, even if the clean-up measures
            self._settings.accept()
        else:
            self._hold_rf()
        self._ending = error

    def _supervise(self, plan: Plan[T]) -> Plan[T]:
        advance: Callable[[Any], Msg] = plan.send
        answer: Any = None
        while True:
            try:
                message = advance(answer)
            except StopIteration as end:
                return end.value  # type: ignore[no-any-return]
            try:
                advance, answer = plan.send, (yield from self._pass_on(message))
            except GeneratorExit:
                plan.close()
                raise
            except Exception as error:
                self._interrupt(error)
                advance, answer = plan.throw, error

    def _pass_on(self, message: Msg) -> Plan[Any]:
        command, target = message.command, message.obj
        if self._inner or (command == "stage" and isinstance(target, Guard) and target._bench is self._bench):
            return (yield from self._pass_on_inner(message))
        if self._bench.interlock.stop_reason and not self._ending:
            raise Stopped(self._bench.interlock.stop_reason)
        stock_run = self._stock_runs.get(message.run)
        if stock_run:
            message = yield from stock_run.before(message)
        if self._measures(message):
            yield from self._settings.gate()
            self._ending, self._silent = None, set()

        if command == "open_run":
            return (yield from self._open_run(message))
        if command == "drop" and self._ending:  # a rewind may have closed the event already
            return (yield from _if_legal(message))
        if command == "close_run":
            if not self._ending:  # else a pause just after it would replay the last point into no run
                yield from _if_legal(Msg("checkpoint"))
            message = self._closing(message)
        elif command == "set":
            message = message._replace(obj=self._adapters.get(target, target))
        elif command == "read" and not message.args and target in self._slow_to_read:
            message = message._replace(obj=_ReadOffLoop(target, self.health))
        answer = yield message

        if command == "set" and message.args:
            self._settings.note_set(target, message.args[0])
        elif command == "configure":
            self._settings.accept()
        elif command == "stage" and not self._own_plan:
            self._settings.expect()
        return answer

    def _pass_on_inner(self, message: Msg) -> Plan[Any]:
        self._inner = self._inner or message.obj
        try:
            return (yield message)
        finally:
            if message.command == "unstage" and message.obj is self._inner:
                self._inner, self._settings.held = None, False
                self._settings.accept()

    def _measures(self, message: Msg) -> bool:
        if message.command in ("trigger", "kickoff"):
            return not isinstance(message.obj, Chore)
        # Other people's plans also measure by reading alone, or while they sleep. So may their clean-up.
        if self._own_plan or self._ending:
            return False
        return message.command in ("create", "sleep") or (message.command == "read" and self._settings.held)

    def _open_run(self, message: Msg) -> Plan[Any]:
        if isinstance(message.obj, Guard):  # that of another bench has opened it
            return (yield message)
        self._bench.connect()
        md = self._bench.record().into(message.kwargs)
        if not self._own_plan:
            md = StartRecord(settings=self._settings.read_instruments()).into(md)
        uid = yield from open_run(message._replace(obj=self), md)
        if not self._own_plan:
            self._stock_runs[message.run] = StockRun(self.health, message.run)
        return uid

    def _closing(self, message: Msg) -> Msg:
        self._stock_runs.pop(message.run, None)
        if self._own_plan or message.kwargs.get("exit_status") not in (None, "success"):
            self._hold_rf()
        # Bluesky calls a stopped run a success, but ours is then incomplete, and can be resumed.
        stopped = self._own_plan and isinstance(self._ending, RunEngineControlException)
        if stopped or (self._ending and self._bench.interlock.stop_reason):
            return message._replace(kwargs=message.kwargs | {"exit_status": "abort"})
        return message


def _if_legal(message: Msg) -> Plan[None]:
    with contextlib.suppress(IllegalMessageSequence):
        yield message


class _ReadOffLoop(Proxy):
    def __init__(self, device: Instrument, health: Health) -> None:
        super().__init__(device)
        self._health = health

    async def read(self) -> Any:
        return await self._health.off_loop(self.__wrapped__.read)
