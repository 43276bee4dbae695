"""Many measurements at once: sweeps of a distortion, and batches of files.

For a batch, `folders` and `scenes` list the cubes, `pairing` matches them by name, and `scoring`
scores the pairs. `batch` keeps one failure from stopping the rest.
"""
