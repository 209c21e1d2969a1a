"""Keysight X-series signal analysers (CXA, EXA, MXA, PXA and UXA), in their swept spectrum measurement."""

from collections.abc import Mapping
from typing import ClassVar

from labctl.devices.families.spectrum_analyser import SpectrumAnalyser

E24: tuple[float, ...] = (1, 1.1, 1.2, 1.3, 1.5, 1.6, 1.8, 2, 2.2, 2.4, 2.7, 3, 3.3, 3.6, 3.9, 4.3, 4.7, 5.1)
E24 += (5.6, 6.2, 6.8, 7.5, 8.2, 9.1)


class KeysightXSeries(SpectrumAnalyser):
    models = r"(Keysight|Agilent)[^,]*,N90[0-4]\d[AB]"
    bandwidth_steps = E24
    lowest_frequencies: ClassVar[Mapping[str, float]] = {"N9000": 9e3, "": 10.0}

    preamble = ":INST:SEL SA;:CONF:SAN;:FORM REAL,32;:FORM:BORD SWAP"
    fixed: ClassVar[Mapping[str, str]] = {
        ":TRAC1:TYPE": "WRIT",
        ":DET:TRAC1": "SAMP",
        ":AVER:TYPE": "RMS",
        ":BAND:SHAP": "GAUS",
        ":BAND:TYPE": "DB3",
        ":CORR:SA:GAIN": "0",
        ":CORR:CSET:ALL": "0",
    }
    # The preamplifier, and the subtraction of the analyser's own noise, are options.
    extras = (":POW:GAIN 0", ":CORR:NOIS:FLO 0", ":SWE:EGAT 0", ":SWE:TYPE:AUTO 1")
    attenuator = ":POW:ATT"
    overload_register, overload_bits = ":STAT:QUES:INT", 16 | 32


DRIVERS = [KeysightXSeries]
