"""Looking into a cube or a result: the spectra of places, and where the damage is."""
