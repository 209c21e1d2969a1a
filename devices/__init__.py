"""ophyd devices over pyvisa and pyserial."""
