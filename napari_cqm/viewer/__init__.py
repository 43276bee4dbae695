"""The napari plugin. No other package uses napari or Qt.

`workspace`     The model that all pages share: the chosen layers, and every score. Free of Qt.
`layer_data`    Cubes, maps, pictures and series as layer data; `multiscale` for large ones.
`layers`        Adding those to a viewer, in line with their cubes; a layer's cube.
`display`       The canvas as a view of the workspace, with `color_layers` and `side_by_side`.
`storage`       Workspace files.
`captions`      Text on the canvas; `map_pictures` saves a map with its color bar.
`compat`        All use of napari's private names.
`jobs`          Work off the GUI thread, with progress and cancelling.
`calls`         The Python that repeats what a page did.
`panel`         The table of `pages`, which are built from the shared `widgets`.
`show`, `launch`, `reader`, `writer`, `sample_layers`    Entry points.
"""
