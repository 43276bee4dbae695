"""The keys of `Cube.metadata`, and how they change when a cube does."""
