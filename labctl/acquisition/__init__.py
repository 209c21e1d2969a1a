"""Runs plans on a bench into run folders: sweeps, resumes and tune-ups."""
