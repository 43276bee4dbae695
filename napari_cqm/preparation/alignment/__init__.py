"""Image registration: finding the transform between two cubes, and applying it.

Every matrix is 3 x 3 and acts on (y, x, 1), with pixel centers at whole numbers. `align` reduces
each cube to a gray image (`pictures`), masks what is fixed to the camera (`static`), takes initial
`guesses`, and improves each (`refine`). `search` picks the best, `quality` says how well it fits,
`models` simplifies it, and `warp` applies it.
"""
