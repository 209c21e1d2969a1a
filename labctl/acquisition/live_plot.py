"""Plots amplitude against angle during a sweep, in a separate process that cannot slow or end the run."""

import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import threading
from typing import IO, Any, NoReturn

from labctl.analysis.strict_json import plain
from labctl.runs.storage.journal import Document

REDRAW_SECONDS = 0.25


def has_display() -> bool:
    if os.environ.get("MPLBACKEND", "").lower() == "agg":
        return False
    return sys.platform in ("win32", "darwin") or bool(
        os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    )


class LivePlot:
    """A RunEngine callback that sends each point to the plot window. `close` closes the window."""

    def __init__(self) -> None:
        # -P keeps the working folder, with the user's own modules, off the path.
        command = [sys.executable, "-P", "-m", __name__]
        self._window = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True)
        self._lines: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._fields: dict[str, str] = {}
        self._primary = ""
        # A window that hangs fills the pipe, and must block only this thread.
        threading.Thread(target=self._feed, args=(self._window.stdin,), daemon=True).start()

    def __call__(self, name: str, document: Document) -> None:
        if name == "start":
            self._fields = document["fields"]
            self._lines.put(json.dumps({"simulated": bool(document.get("simulated"))}))
        elif name == "descriptor" and document["name"] == "primary":
            self._primary = document["uid"]
        elif name == "event" and document["descriptor"] == self._primary:
            point = [document["data"][self._fields[key]] for key in ("lo_angle", "amplitude")]
            self._lines.put(json.dumps(plain(point)))

    def close(self) -> None:
        self._lines.put("")
        self._window.kill()
        self._window.wait()

    def _feed(self, pipe: IO[str]) -> None:
        with contextlib.suppress(OSError), pipe:
            while line := self._lines.get():
                print(line, file=pipe, flush=True)


def _show() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the run
    import matplotlib.pyplot as plt

    messages: list[Any] = []
    reader = threading.Thread(target=lambda: messages.extend(map(json.loads, sys.stdin)), daemon=True)
    reader.start()
    try:
        figure, axes = plt.subplots(num="labctl", layout="constrained")
    except Exception as error:  # each toolkit has errors of its own
        _give_up(f"cannot open a window ({str(error).strip().partition(chr(10))[0]}). Add --no-plot.")
    if figure.canvas.required_interactive_framework is None:
        _give_up("finds no window toolkit. Install Tk or Qt.")
    (dots,) = axes.plot([], [], ".")
    axes.set(xlabel="LO angle (deg)", ylabel="beat amplitude (V)")
    plt.show(block=False)
    shown = 0
    while reader.is_alive() and plt.fignum_exists("labctl"):
        if len(now := list(messages)) > max(shown, 1):
            shown = len(now)
            axes.set_title("SIMULATED" if now[0]["simulated"] else "")
            dots.set_data(*zip(*now[1:], strict=True))
            axes.relim()
            axes.autoscale_view()
            figure.canvas.draw_idle()
        figure.canvas.start_event_loop(REDRAW_SECONDS)
    os._exit(0)  # the reader may still hold standard input


def _give_up(reason: str) -> NoReturn:
    print(f"Warning: no live plot, as matplotlib {reason}", file=sys.stderr, flush=True)
    os._exit(0)


if __name__ == "__main__":
    _show()
