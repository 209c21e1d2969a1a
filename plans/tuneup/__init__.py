"""The tune-up experiments: spectra, field calibration, LO level and sensitivity."""
