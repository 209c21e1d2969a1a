"""A generator with a dialect of its own, on loopback. It shares no code with the emulators."""

import contextlib
import socketserver
import threading

from labctl.sim.sources import Generator

OPTIONS = {
    "identity": "Quux QX-9",
    "get_identity": "WHO",
    "terminator": "\r",
    "acknowledgement": "OK",
    "frequency_unit": "MHz",
    "frequency_range": "10 MHz to 12 GHz",
    "power_range": "-80 dBm to 15 dBm",
    "set_frequency": "TUNE {:.7f}",
    "get_frequency": "TUNED",
    "set_power": "LOUD={:.1f}",
    "get_power": "LOUDNESS",
    "set_output": "GATE {}",
    "get_output": "GATED",
    "on": "OPEN",
    "off": "SHUT",
}


class Quux(socketserver.ThreadingTCPServer):
    """`state` may be a generator of a simulated bench. It says OK even to a command that it ignores."""

    daemon_threads = True

    def __init__(self, state=None):
        super().__init__(("127.0.0.1", 0), Connection)
        self.state, self.heard, self.levels_radiated = state or Generator(), [], set()
        self.address = f"TCPIP::127.0.0.1::{self.server_address[1]}::SOCKET"

    def answer(self, line):
        state = self.state
        self.heard.append(line)
        match line.replace("=", " ").split():
            case ["WHO"]:
                return "Quux QX-9 no. 7"
            case ["TUNED"]:
                return f"TUNED {state.frequency / 1e3:.4f} kHz"
            case ["LOUDNESS"]:
                return f"{state.power:+.1f}dBm"
            case ["GATED"]:
                return "OPEN" if state.on else "SHUT"
            case ["TUNE", megahertz]:
                state.frequency = round(float(megahertz) * 1e6, 1)
            case ["LOUD", dbm]:
                state.power = float(dbm)
            case ["GATE", "OPEN" | "SHUT" as word]:
                state.on = word == "OPEN"
        self.levels_radiated |= {state.power} if state.on else set()
        return "OK"


class Connection(socketserver.BaseRequestHandler):
    def handle(self):
        pending = b""
        with contextlib.suppress(OSError):
            while received := self.request.recv(4096):
                *lines, pending = (pending + received).split(b"\r")
                for line in lines:
                    self.request.sendall(f"{self.server.answer(line.decode())}\r".encode())


@contextlib.contextmanager
def serving(state=None):
    with Quux(state) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
