"""Writes run folders: their layout, the journal and the waveform files."""
