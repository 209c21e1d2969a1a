"""Finds the likelihood's global optimum, and tests its residuals and curvature."""
