"""The commands for channels, trigger and source that Keysight's and Rigol's oscilloscopes share."""

from labctl.sim.families.oscilloscope import ScopeEmulator
from labctl.sim.wire.scpi_grammar import choice, command, number, switch

DIVISIONS = 8
SOURCES = tuple(f"CHANnel{n}" for n in range(1, 5))


class ChannelSettings(ScopeEmulator):
    """The part that Siglent's dialect has too."""

    @command(":CHANnel#:SCALe")
    def set_scale(self, index: int, text: str) -> None:
        self._set_scale(index, number(text))

    @command(":CHANnel#:OFFSet")
    def set_offset(self, index: int, text: str) -> None:
        self._set_offset(index, number(text))

    @command(":CHANnel#:OFFSet?")
    def offset(self, index: int, _: str) -> str:
        return f"{self.offset_sign * self._channel(index).middle * self._channel(index).probe:.6E}"

    @command(":CHANnel#:COUPling")
    def set_coupling(self, index: int, text: str) -> None:
        self._channel(index).coupling = choice(text, "AC", "DC")

    @command(":CHANnel#:COUPling?")
    def coupling(self, index: int, _: str) -> str:
        return self._channel(index).coupling

    @command(":CHANnel#:INVert")
    def set_inverted(self, index: int, text: str) -> None:
        self._channel(index).inverted = switch(text)


class ChannelDialect(ChannelSettings):
    @command(":CHANnel#:SCALe?")
    def scale(self, index: int, _: str) -> str:
        return f"{self._channel(index).scale * self._channel(index).probe:.6E}"

    @command(":CHANnel#:RANGe")
    def set_span(self, index: int, text: str) -> None:
        self._set_scale(index, number(text) / DIVISIONS)

    @command(":CHANnel#:RANGe?")
    def span(self, index: int, _: str) -> str:
        return f"{DIVISIONS * self._channel(index).scale * self._channel(index).probe:.6E}"

    @command(":CHANnel#:PROBe")
    def set_probe(self, index: int, text: str) -> None:
        self._channel(index).probe = self._limited(number(text), 0.01, 1000)

    @command(":CHANnel#:PROBe?")
    def probe(self, index: int, _: str) -> str:
        return f"{self._channel(index).probe:.6E}"

    @command(":CHANnel#:DISPlay")
    def set_shown(self, index: int, text: str) -> None:
        self._channel(index).shown = switch(text)

    @command(":CHANnel#:DISPlay?")
    def shown(self, index: int, _: str) -> str:
        return f"{self._channel(index).shown:d}"

    @command(":TRIGger:EDGE:SOURce")
    def set_trigger_source(self, text: str) -> None:
        self.trigger_source = int(choice(text, *SOURCES)[-1])

    @command(":TRIGger:EDGE:SOURce?")
    def get_trigger_source(self, _: str) -> str:
        return f"CHAN{self.trigger_source}"

    @command(":TRIGger:EDGE:LEVel")
    def set_trigger_level(self, text: str) -> None:
        self.trigger_level = number(text)

    @command(":TRIGger:EDGE:LEVel?")
    def get_trigger_level(self, _: str) -> str:
        return f"{self.trigger_level:.6E}"

    @command(":WAVeform:SOURce")
    def set_source(self, text: str) -> None:
        self.source = int(choice(text, *SOURCES)[-1])

    @command(":WAVeform:SOURce?")
    def get_source(self, _: str) -> str:
        return f"CHAN{self.source}"

    @command(":RUN")
    def run(self, _: str) -> None:
        self._run()

    @command(":STOP")
    def stop(self, _: str) -> None:
        self._stop()
