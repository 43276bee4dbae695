"""Spectra to XYZ and sRGB, and colour spaces."""
