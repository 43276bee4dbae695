"""All that knows napari or Qt.

`layer_data`    What a cube, map, picture or series looks like as a layer. Safe in any thread.
`layers`        Putting those into a viewer, lined up and without copies; a layer's cube.
`captions`      Lines of text on the canvas.
`canvas_guard`  A guard against a crash in napari.
`jobs`          Work off the GUI thread, with progress and cancelling.
`calls`         The Python that repeats what a widget did.
`showing`, `launching`, `reading`, `writing`, `sample_layers`    Entry points.
`widgets`       One module or package for each dock widget, and their shared parts: `base`,
                `controls`, `pickers`, `options`, `plots` and `tables`.
"""
