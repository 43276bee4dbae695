"""Wavelength lists and units."""
