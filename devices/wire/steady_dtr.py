"""A serial link for boards that reset when their port opens."""

import contextlib
import sys

import serial

from labctl.devices.wire.transports import SerialLink


class SteadyDtrLink(SerialLink):
    """An Arduino resets when DTR rises, so this leaves DTR as it is from one opening to the next."""

    def _open(self) -> None:
        if "://" in self.address:
            super()._open()
        elif sys.platform == "win32":
            self._port = serial.Serial(
                baudrate=self.framing.baud, timeout=self._POLL_SECONDS, write_timeout=self.timeout
            )
            self._port.port, self._port.dtr = self.address, False
            self._port.open()
        else:
            import termios

            # Linux and macOS raise DTR at every opening. Without HUPCL, closing does not lower it.
            super()._open()
            with contextlib.suppress(termios.error):
                attributes = termios.tcgetattr(self._port.fd)
                attributes[2] &= ~termios.HUPCL
                termios.tcsetattr(self._port.fd, termios.TCSANOW, attributes)
