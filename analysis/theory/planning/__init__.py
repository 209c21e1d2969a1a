"""Predictions and designs for a bench, with warnings where it breaks the theory's assumptions."""
