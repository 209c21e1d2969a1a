"""Connections to instruments over pyvisa and pyserial."""
