"""The table of measures, and the code that runs them."""
