"""Starts the stock RE Manager on a bench, and stops it safely."""

import contextlib
import hashlib
import json
import logging
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from labctl.analysis.errors import InputError, InstrumentError, LabctlError
from labctl.bench import open_bench
from labctl.services.queue_worker import PLAN_NAMES, SETTINGS_VARIABLE

START_SECONDS, STOP_SECONDS = 120.0, 60.0
MANAGER = "from bluesky_queueserver.manager.start_manager import start_manager; start_manager()"
STARTUP = "import labctl.services.queue_worker\nglobals().update(labctl.services.queue_worker.namespace())\n"
# Our plans alone: a stock plan on bare devices would have no guard.
ALLOWED = {"allowed_plans": PLAN_NAMES, "allowed_devices": [":^$"], "allowed_functions": [":^$"]}

# Its client logs a traceback for each question that a manager which is still starting does not answer.
logging.getLogger("bluesky_queueserver").addHandler(logging.NullHandler())


class Manager:
    """The RE Manager's process, and its control socket."""

    def __init__(self, process: "subprocess.Popen[bytes]", control: str) -> None:
        self.process = process
        self._address = "tcp://" + re.sub(r"^(\*|0\.0\.0\.0):", "127.0.0.1:", control)

    def ask(self, method: str, **params: Any) -> dict[str, Any]:
        """Empty if there is no answer."""
        from bluesky_queueserver.manager.comms import zmq_single_request

        reply, _ = zmq_single_request(method, params, zmq_server_address=self._address, timeout=1000)  # ms
        return dict(reply or {})

    def wait_for(self, reached: Callable[[dict[str, Any]], object], seconds: float) -> dict[str, Any]:
        """The first status that is as wanted. Empty if the time runs out, or the manager ends."""
        deadline = time.monotonic() + seconds
        while self.process.poll() is None and time.monotonic() < deadline:
            if (status := self.ask("status")) and reached(status):
                return status
            time.sleep(0.1)
        return {}

    def shut_down(self) -> bool:
        """Abort what runs, which turns RF off. False if that cannot be confirmed."""

        def wound_down(status: Mapping[str, Any]) -> bool:
            state = status["manager_state"]
            if state == "executing_queue":
                self.ask("re_pause", option="immediate")
            elif state == "paused":
                self.ask("re_abort")
            elif state == "idle" and status["worker_environment_exists"]:
                self.ask("environment_close")
            return bool(state == "idle" and not status["worker_environment_exists"])

        orderly = bool(self.wait_for(wound_down, STOP_SECONDS))
        if self.process.poll() is None:
            self.ask("manager_stop", option="safe_off")
        try:
            self.process.wait(STOP_SECONDS if orderly else 5)
        except subprocess.TimeoutExpired:
            self.process.terminate()  # except on Windows, its handler then kills the worker
            self.process.wait()
        return orderly


@contextlib.contextmanager
def queue_server(
    bench: Mapping[str, Any], data: Path, *, redis: str, control: str, info: str
) -> Iterator[Manager]:
    """`bench` holds the arguments of `open_bench`. Addresses are HOST:PORT."""
    for option, address in (("--redis", redis), ("--control", control), ("--info", info)):
        if not re.fullmatch(r"[\w.*-]+:\d{1,5}", address):
            raise InputError(f"{option}: {address!r} is not HOST:PORT. Write it like 127.0.0.1:60615.")
    with open_bench(**bench) as opened:  # a wrong file is then named here, and not in the worker's log
        origin = opened.origin
    _check_redis(redis)
    _check_free(control, info)
    # A queue outlives the manager, and one that was meant for a dry run must never reach a real bench.
    prefix = "labctl_" + hashlib.sha256(f"{origin['dry_run']} {origin['file']}".encode()).hexdigest()[:8]
    with tempfile.TemporaryDirectory(prefix="labctl-") as folder:
        startup, permissions = Path(folder, "startup.py"), Path(folder, "permissions.yaml")
        startup.write_text(STARTUP)
        permissions.write_text(json.dumps({"user_groups": {"root": ALLOWED, "primary": ALLOWED}}))
        options = {
            "zmq-control-addr": f"tcp://{control}",
            "zmq-info-addr": f"tcp://{info}",
            "zmq-publish-console": "ON",
            "redis-addr": redis,
            "redis-name-prefix": prefix,
            "startup-script": startup,
            "user-group-permissions": permissions,
            "existing-plans-devices": Path(folder, "plans.yaml"),
        }
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", MANAGER, *(f"--{name}={value}" for name, value in options.items())],
            env=os.environ | {SETTINGS_VARIABLE: json.dumps({**bench, "data": str(data.resolve())})},
            stdout=sys.__stderr__,
            # Ctrl-C would kill its worker with RF on, so it must reach only us.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        manager = Manager(process, control)
        try:
            _open_environment(manager)
            yield manager
        finally:
            if not manager.shut_down() and not origin["dry_run"]:
                _make_safe_ourselves(bench)


def _open_environment(manager: Manager) -> None:
    if manager.wait_for(lambda status: status["manager_state"] == "idle", START_SECONDS):
        manager.ask("environment_open")
    status = manager.wait_for(lambda status: status["manager_state"] == "idle", START_SECONDS)
    if not status.get("worker_environment_exists"):
        raise InstrumentError("The RE Manager could not open the bench. Its log above says why.")


def _make_safe_ourselves(bench: Mapping[str, Any]) -> None:
    try:
        with open_bench(**bench) as opened:
            failures = list(opened.make_safe().values())
    except LabctlError as error:
        failures = [
            f"NOT SAFE: the queue's worker may still run. End it, and switch RF off by hand. ({error})"
        ]
    if failures:
        raise InstrumentError("\n".join(failures))


def _check_redis(address: str) -> None:
    try:
        import bluesky_queueserver  # noqa: F401
        import redis
    except ImportError as error:
        raise InputError('The queue needs its server. In the clone, run: pip install ".[queue]"') from error
    host, _, port = address.rpartition(":")
    try:
        with redis.Redis(host, int(port), socket_timeout=3, socket_connect_timeout=3) as client:
            client.ping()
    except (redis.RedisError, OverflowError) as error:
        raise InputError(
            f"No Redis answers at {address}, and the queue is kept there. On Debian or Ubuntu: "
            "`sudo apt install redis-server`. On Windows: run that under WSL, or install Memurai. "
            "If it runs elsewhere, give --redis HOST:PORT."
        ) from error


def _check_free(*addresses: str) -> None:
    """Else we would take another manager's answers for ours, and abort its plan."""
    import zmq

    with zmq.Context() as context, contextlib.ExitStack() as sockets:
        for address in addresses:
            try:
                sockets.enter_context(context.socket(zmq.REP)).bind(f"tcp://{address}")
            except zmq.ZMQError as error:
                raise InputError(
                    f"Cannot listen on {address}: {error.strerror}. Stop what is there, or give other "
                    "addresses with --control and --info."
                ) from error
