"""The full-reference measures: a module for each family, and one table."""
