"""The base class for each role on a bench: generator, rail, laser, shutter and digitizer."""

from labctl.devices.roles.digitizer import Digitizer
from labctl.devices.roles.instrument import Instrument
from labctl.devices.roles.laser import Laser
from labctl.devices.roles.rail import Rail
from labctl.devices.roles.shutter import Shutter
from labctl.devices.roles.synthesizer import Synthesizer

ROLES: dict[str, type[Instrument]] = {
    "lo": Synthesizer,
    "signal": Synthesizer,
    "rail": Rail,
    "signal_rail": Rail,
    "probe": Laser,
    "coupling": Laser,
    "shutter": Shutter,
    "digitizer": Digitizer,
}
