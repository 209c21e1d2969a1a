"""Fits the atoms' rates to EIT and Autler-Townes spectra."""
