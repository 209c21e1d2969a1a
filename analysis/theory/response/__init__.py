"""The cell as an antenna: the fields along it, the aperture integral, the pattern and the noise."""
