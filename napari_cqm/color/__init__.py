"""CIE tables, spectra to XYZ, and color spaces."""
