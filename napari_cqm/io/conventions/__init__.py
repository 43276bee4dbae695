"""Metadata conventions that several file formats share."""
