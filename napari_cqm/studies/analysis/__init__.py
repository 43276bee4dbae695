"""From tables of answers to scales, and from scales to verdicts on the measures."""
