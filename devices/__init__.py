"""ophyd devices over pyvisa and pyserial: a base class for each role, and a driver for each instrument."""

import os

# ophyd would otherwise start EPICS threads wherever pyepics happens to be installed.
os.environ.setdefault("OPHYD_CONTROL_LAYER", "dummy")

from labctl.analysis.demodulation import Tone
from labctl.devices import replies, scpi
from labctl.devices.digitizer import Capture, Digitizer
from labctl.devices.instrument import Instrument, Problem
from labctl.devices.laser import Laser
from labctl.devices.link import Framing, LinkError
from labctl.devices.rail import Rail, StageState
from labctl.devices.scope import Scope, Waveform
from labctl.devices.shutter import Shutter
from labctl.devices.synthesizer import Synthesizer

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
