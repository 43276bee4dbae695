"""Scaling observers' answers, and validating the measures against them."""
