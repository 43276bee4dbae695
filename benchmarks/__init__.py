"""Speed and memory, beside peers. Run them with ``python -m benchmarks``."""
