"""The roles on a bench, each with the base class of its drivers."""

from labctl.devices.digitizer import Digitizer
from labctl.devices.instrument import Instrument
from labctl.devices.laser import Laser
from labctl.devices.rail import Rail
from labctl.devices.shutter import Shutter
from labctl.devices.synthesizer import Synthesizer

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
