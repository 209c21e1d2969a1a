"""The theory of atomic beamforming."""
