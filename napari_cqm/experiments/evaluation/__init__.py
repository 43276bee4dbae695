"""A table of several methods' scores over several scenes."""
