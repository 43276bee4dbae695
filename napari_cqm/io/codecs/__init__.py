"""Cubes held as compressed blocks. The bytes are a stored format: see docs/formats.md.

`codecs` is the table of codecs, `block` adds what all of them need, and `source` reads the blocks.
"""
