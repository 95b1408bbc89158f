"""The mathematics of frequency after a trip, on NumPy and SciPy alone."""
