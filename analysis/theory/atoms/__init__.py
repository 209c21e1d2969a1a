"""The vapor's response to the lasers and the RF field: master equation, Doppler average and transmission."""
