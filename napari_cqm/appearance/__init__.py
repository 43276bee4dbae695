"""A cube's look: its statistics, the model that changes them, and quality without a reference."""
