"""Paths, stored arrays, size limits and atomic writes."""
