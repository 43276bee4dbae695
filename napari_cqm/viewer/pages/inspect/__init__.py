"""The Inspect page.

`widget`    The page: the map's picker, the tabs and the exports.
`subjects`  The chosen cubes and where they lie; `bands` ties them to napari's slider.
`spectra_tab`, `damage_tab`, `statistics_tab`, `color_tab`, `lab_tab`, `lights_tab`
            One tab each, on `tab`.
`places`    Pins, points and regions; `readings` reads their spectra, in jobs.
`spots`, `marks`    The camera's tour of the worst spots, and rings on the canvas.
`band_plot`, `legend`, `export`    Drawing curves, naming them and saving them.
"""

from napari_cqm.viewer.pages.inspect.widget import InspectWidget

__all__ = ["InspectWidget"]
