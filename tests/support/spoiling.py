from labctl.devices.wire.link import Link, LinkError


class SpoilingLink(Link):
    """Goes straight to an emulator, and spoils every reply to the message answered in place `target`."""

    def __init__(self, emulator, framing, target, spoil):
        super().__init__("spoiling", framing, 0.01)
        self.emulator, self.target, self.spoil = emulator, target, spoil
        self.answered, self.pending = [], b""

    def spoils(self, message):
        return self.answered[self.target :][:1] == [message]

    def _open(self):
        self.pending = b""

    _close = _open

    def _send(self, data):
        for message in self.emulator.split(data, quiet=True)[0]:
            reply = self.emulator.unprompted() + self.emulator.respond(message.decode("latin-1"))
            if reply and message not in self.answered:
                self.answered.append(message)
            self.pending += self.spoil(reply) if self.spoils(message) else reply

    def _receive(self, most, stop, timeout):
        if not self.pending:
            raise LinkError("no reply")
        size = min(most, self.pending.find(stop) + 1 or most) if stop else most
        data, self.pending = self.pending[:size], self.pending[size:]
        return data
