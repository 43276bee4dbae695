"""Two cubes as a pair: its checks, its tiles and its single pass."""
