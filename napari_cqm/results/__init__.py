"""Results, findings and tables."""
