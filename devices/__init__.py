"""ophyd devices over pyvisa and pyserial: a base class for each role, and a driver for each instrument."""

from labctl.analysis.demodulation import Tone
from labctl.devices import replies, scpi
from labctl.devices.roles.digitizer import Capture, Digitizer
from labctl.devices.roles.instrument import Instrument, Problem
from labctl.devices.roles.laser import Laser
from labctl.devices.roles.rail import Rail
from labctl.devices.roles.scope import Scope, Waveform
from labctl.devices.roles.shutter import Shutter
from labctl.devices.roles.stage_state import StageState
from labctl.devices.roles.synthesizer import Synthesizer
from labctl.devices.wire.link import Framing, LinkError

__all__ = [
    "Capture",
    "Digitizer",
    "Framing",
    "Instrument",
    "Laser",
    "LinkError",
    "Problem",
    "Rail",
    "Scope",
    "Shutter",
    "StageState",
    "Synthesizer",
    "Tone",
    "Waveform",
    "replies",
    "scpi",
]
