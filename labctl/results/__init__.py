"""What is made from stored runs and bench files: fits, calibrations, predictions and reports."""
