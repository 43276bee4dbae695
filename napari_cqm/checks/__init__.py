"""Checks of one capture, with no reference: its health, a color chart in it, and an edge."""
