"""Rohde & Schwarz FSV, FSVA, FSV3000 and FPL1000 spectrum analysers."""

from collections.abc import Mapping
from typing import ClassVar

from labctl.devices.families.spectrum_analyser import SpectrumAnalyser


class RohdeSchwarzFSV(SpectrumAnalyser):
    models = r"Rohde ?& ?Schwarz,(FSVA?-?\d|FPL1)"
    bandwidth_steps = (1, 2, 3, 5)
    lowest_frequencies: ClassVar[Mapping[str, float]] = {"FPL": 5e3, "": 10.0}

    preamble = ":INST:SEL SAN;:FORM REAL,32"
    fixed: ClassVar[Mapping[str, str]] = {
        ":DISP:WIND:TRAC1:MODE": "WRIT",
        ":DET": "SAMP",
        ":SWE:COUN": "1",
        ":BAND:TYPE": "NORM",
    }
    # The preamplifier, a transducer table, noise subtraction, the gate, smoothing and trace maths.
    extras = (
        ":INP:GAIN:STAT 0",
        ":CORR:TRAN 0",
        ":POW:NCOR 0",
        ":SWE:EGAT 0",
        ":DISP:WIND:TRAC1:SMO 0",
        ":CALC:MATH:STAT 0",
        ":SWE:TYPE AUTO",
    )
    attenuator = ":INP:ATT"
    overload_register, overload_bits = ":STAT:QUES:POW", 1 | 4 | 8


DRIVERS = [RohdeSchwarzFSV]
