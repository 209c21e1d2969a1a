"""Closing the console and keeping the PC awake. On Windows the event takes the system's own route."""

import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import pytest
import tomli_w

import labctl as api
from labctl.devices import windows

CLOSING = """
import ctypes, os, sys, threading, time
import labctl
from labctl.devices import windows

def close_the_console():
    if sys.platform == "win32":
        ctypes.WinDLL("kernel32").CtrlRoutine(2)
    else:
        windows._handle(2)
    os._exit(7)

def on_third_point(name, document, streams={}):
    if name == "descriptor":
        streams[document["uid"]] = document["name"]
    if name == "event" and (streams[document["descriptor"]], document["seq_num"]) == ("primary", 3):
        threading.Thread(target=close_the_console).start()

bench = labctl.open_bench(sys.argv[1])
if sys.argv[2] == "sweep":
    try:
        labctl.sweep(bench, -30, 30, 301, callbacks=[on_third_point])
    except KeyboardInterrupt:
        pass
else:
    bench.lo.output.set(True).wait()
    print("on", flush=True)
    threading.Thread(target=close_the_console).start()
time.sleep(100)
"""


@pytest.mark.parametrize("doing", ["sweep", "nothing"])
def test_closing_the_console_turns_rf_off_and_keeps_the_run(served, doing, tmp_path):
    (tmp_path / "served.toml").write_text(tomli_w.dumps(served.tables))
    command = [sys.executable, "-c", CLOSING, "served.toml", doing]
    child = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=90)
    assert "Traceback" not in child.stderr
    assert not any(generator.on for generator in served.bench.generators.values())
    if doing == "sweep":
        assert 3 <= api.load_run("last", tmp_path / "runs").points < 301
    else:
        assert child.stdout.strip() == "on"


def test_ctrl_c_passes_the_console_handler_by():
    called = []
    forget = windows.on_console_close(lambda: called.append(1))
    assert not windows._handle(0)
    forget()
    windows._handle(2)
    assert not called


def test_a_run_keeps_the_pc_awake_until_it_ends(dry_bench, monkeypatch, tmp_path):
    requests, during = [], []

    def request(state):
        requests.append((threading.get_ident(), state.value))

    def awake():
        return 0x8000_0001 in dict(requests).values()

    kernel = SimpleNamespace(SetThreadExecutionState=request, SetConsoleCtrlHandler=lambda *_: 1)
    monkeypatch.setattr(windows, "_kernel", lambda: kernel)
    follow = [lambda name, _: name == "event" and during.append(awake())]
    api.sweep(dry_bench(), -5, 5, 3, data=tmp_path, callbacks=follow)
    assert during
    assert all(during)
    deadline = time.monotonic() + 10
    while awake() and time.monotonic() < deadline:
        time.sleep(0.01)
    assert not awake()


@pytest.mark.skipif(sys.platform != "win32", reason="asks Windows itself")
def test_windows_takes_the_request_to_stay_awake(monkeypatch):
    real, before, released = windows._kernel(), [], threading.Event()

    def request(state):
        before.append(real.SetThreadExecutionState(state) & 0xFFFF_FFFF)
        if len(before) == 2:
            released.set()

    monkeypatch.setattr(windows, "_kernel", lambda: SimpleNamespace(SetThreadExecutionState=request))
    with windows.staying_awake():
        pass
    assert released.wait(10)
    assert before[1] == 0x8000_0001
