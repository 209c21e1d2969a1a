"""Analyses the tune-up experiments. Their plans call the same code to choose the next points."""
