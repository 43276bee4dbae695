"""Inspection of cubes and results: spectra, worst spots and diagnosis."""
