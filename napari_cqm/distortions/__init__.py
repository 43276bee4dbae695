"""Distortions as lazy cubes. `table` lists them, and `spec` defines a table entry."""
