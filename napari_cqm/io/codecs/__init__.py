"""Cubes held as compressed blocks. The bytes are a stored format: see docs/stored-formats.md.

`table` lists the codecs, `block` wraps their streams, and `source` decodes blocks on demand.
"""
