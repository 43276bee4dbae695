"""How the sample cubes are made."""
