"""A Thorlabs APT controller on USB, with the stage that `options.stage` names, or else a PRM1Z8.

It starts homed, but with the useless settings that such controllers can hold after power-up.
"""

import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from labctl.sim.bench import SimulatedBench
from labctl.sim.emulator import SERIAL_NUMBER, Emulator

SPEED, LIMIT_SWITCHES, BACKLASH, HOME = 0x0413, 0x0423, 0x043A, 0x0440  # ids that write a setting
LAYOUTS = {SPEED: "<Hiii", LIMIT_SWITCHES: "<HHHiiH", BACKLASH: "<Hi", HOME: "<HHHii"}
HOMED, ARRIVED, STOPPED = 0x0444, 0x0464, 0x0466
MESSAGES_WITHOUT_KEEP_ALIVE = 50
BITS_LAG = 0.02  # s from a command until the bits show its motion


@dataclass(frozen=True)
class Kit:
    model: str
    serial: int
    counts: float  # for 1 deg
    speed: float  # for 1 deg/s
    acceleration: float  # for 1 deg/s^2
    top_speed: float
    stage_code: int = 0
    addresses: tuple[int, ...] = (0x50,)


KITS = {
    "K10CR1": Kit("K10CR1", 55_000_000, 136_533.333_333, 7_329_109, 1502, 10),
    "PRM1Z8": Kit("KDC101", 27_000_000, 1919.641_857_862, 42_941.66, 14.66, 25, stage_code=6),
    "HDR50": Kit("BSC201", 40_000_000, 75_093.333_333, 4_031_010, 826.1, 50, addresses=(0x50, 0x11, 0x21)),
}


class ThorlabsApt(Emulator):
    on_serial_port = True
    bytes_per_second = 11_520
    faults = ("stall", "unhomed", "reset")

    def __init__(self, bench: SimulatedBench, roles: Mapping[int, str]) -> None:
        super().__init__(bench, roles)
        self.stage = bench.stages[self.role]
        self.origin = 0.0  # where the counter reads 0
        self.outbox = b""
        self.configure({})

    def configure(self, options: Mapping[str, Any]) -> None:
        self.kit = KITS.get(str(options.get("stage")), KITS["PRM1Z8"])
        self._power_up()

    def inject_stall(self, role: str) -> None:
        """Only the servo has an encoder. A stepper stops with no word, as at a limit switch."""
        self.stage.jam()

    def inject_reset(self, role: str) -> None:
        self.stage.lose_home()
        self.origin = self.stage.position
        self._power_up()

    inject_unhomed = inject_reset

    def _power_up(self) -> None:
        self.settings: dict[int, tuple[int, ...]] = {
            SPEED: (1, 0, 0, 0),
            LIMIT_SWITCHES: (1, 2 if self.kit.model == "BSC201" else 4, 1, 0, 0, 1),
            BACKLASH: (1, round(self.kit.counts)),
            HOME: (1, 2, 1, 0, 0),
        }
        self.enabled, self.crashed = True, False
        self.unacknowledged = 0  # status messages since the last keep-alive
        self._ending = 0  # the message that the motion under way will end with
        self._last_leg: float | None = None  # the target, while the backlash move overshoots it
        self._stuck = False  # "moving" at a speed of 0
        self._shows_motion_at = -math.inf

    def split(self, received: bytes, *, quiet: bool) -> tuple[list[bytes], bytes]:
        messages = []
        while len(received) >= 6:
            size = 6 + (int.from_bytes(received[2:4], "little") if received[4] & 0x80 else 0)
            if len(received) < size:
                break
            messages.append(received[:size])
            received = received[size:]
        return messages, received

    def unprompted(self) -> bytes:
        if self._ending and not (self.stage.moving or self._stuck):
            if self._last_leg is not None and not self.stage.stalled:
                self.stage.move_to(self._last_leg)
            else:
                if not self.stage.stalled:
                    self._send_status(self._ending)
                self._ending = 0
            self._last_leg = None
        sent, self.outbox = self.outbox, b""
        return sent

    def respond(self, message: str) -> bytes:
        data = message.encode("latin-1")
        if data[4] & 0x7F in self.kit.addresses and not self.crashed:
            self._obey(int.from_bytes(data[:2], "little"), data[3], data[6:])
        sent, self.outbox = self.outbox, b""
        return sent

    def _obey(self, command: int, parameter: int, payload: bytes) -> None:
        match command:
            case 0x0005:
                self._send(0x0006, self._identity())
            case 0x0011:  # the status stream, which is not emulated beyond this
                self.crashed = self.kit.model == "BSC201"
            case 0x0210:
                self.enabled = parameter == 1
                if not self.enabled:
                    self.stage.stop()
            case 0x0411:
                self._send(0x0412, struct.pack("<Hi", 1, self._counter()))
            case 0x0429:
                self._send(0x042A, struct.pack("<HI", 1, self._bits()))
            case 0x0480 | 0x0490 if (command == 0x0490) == (self.kit.model == "KDC101"):
                self._send_status(command + 1)
            case 0x0492:
                self.unacknowledged = 0
            case 0x0443 if self.enabled:
                self._home()
            case 0x0448 | 0x0453 if self.enabled and len(payload) == 6:
                counts = struct.unpack("<Hi", payload)[1] + self._counter() * (command == 0x0448)
                self._move(self.origin + counts / self.kit.counts)
            case 0x0465:
                self._ending, self._last_leg, self._stuck = STOPPED, None, False
                (self.stage.brake if parameter == 2 else self.stage.stop)()
            case _ if command in LAYOUTS and len(payload) == struct.calcsize(LAYOUTS[command]):
                values = struct.unpack(LAYOUTS[command], payload)
                if command != SPEED or values[3] <= 1.001 * self.kit.top_speed * self.kit.speed:
                    self.settings[command] = values
            case _ if command - 1 in LAYOUTS:
                self._send(command + 1, struct.pack(LAYOUTS[command - 1], *self.settings[command - 1]))

    def _begin(self, speed: int, ending: int) -> bool:
        """False if the settings allow no motion."""
        acceleration = self.settings[SPEED][2]
        if not self.stage.moving:
            self._shows_motion_at = self.bench.clock.now() + BITS_LAG
        self._ending, self._last_leg, self._stuck = ending, None, min(speed, acceleration) <= 0
        if not self._stuck:
            self.stage.speed = speed / self.kit.speed
            self.stage.acceleration = acceleration / self.kit.acceleration
        return not self._stuck

    def _move(self, target: float) -> None:
        if self.stage.moving and target == self.stage.target:
            return
        if self._begin(self.settings[SPEED][3], ARRIVED):
            if (backlash := self.settings[BACKLASH][1] / self.kit.counts) and target < self.stage.position:
                self._last_leg, target = target, target - backlash
            self.stage.move_to(target)

    def _home(self) -> None:
        """It runs in reverse to the switch, which lies just below the mark, once in each turn."""
        *_, speed, offset = self.settings[HOME]
        self.stage.lose_home()
        if self._begin(speed, HOMED):
            self.origin = 360.0 * math.floor((self.stage.position + offset / self.kit.counts) / 360)
            self.stage.home(self.origin)

    def _counter(self) -> int:
        return round((self.stage.position - self.origin) * self.kit.counts)

    def _bits(self) -> int:
        stage, bits = self.stage, 0x100
        if (stage.moving or self._stuck) and self.bench.clock.now() >= self._shows_motion_at:
            direction = 0x10 if stage.target > stage.position else 0x20
            bits |= (0x30 if self.kit.model == "K10CR1" else direction) | 0x200 * (self._ending == HOMED)
        position_error = stage.stalled and self.kit.model == "KDC101"
        return bits | 0x400 * stage.homed | 0x4000 * position_error | 0x8000_0000 * self.enabled

    def _identity(self) -> bytes:
        kit, notes = self.kit, SERIAL_NUMBER.encode()
        return struct.pack(
            "<i8sH4s48s10x4H", kit.serial, kit.model.encode(), 16, b"\1\0\3", notes, kit.stage_code, 1, 0, 1
        )

    def _send_status(self, message_id: int) -> None:
        self.unacknowledged += 1
        if self.unacknowledged <= MESSAGES_WITHOUT_KEEP_ALIVE:
            status = struct.pack("<HiiI", 1, self._counter(), 0, self._bits())
            more = bytes(14 * (message_id == 0x0481 and self.kit.model == "BSC201"))
            self._send(message_id, b"" if message_id == HOMED else status + more)

    def _send(self, message_id: int, payload: bytes) -> None:
        length_or_channel, host = (len(payload), 0x81) if payload else (1, 0x01)
        self.outbox += struct.pack("<HHBB", message_id, length_or_channel, host, 0x50) + payload


EMULATOR = ThorlabsApt
