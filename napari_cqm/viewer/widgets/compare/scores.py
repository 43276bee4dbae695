"""A comparison's table, and the layers that go with it."""

from dataclasses import dataclass
from typing import Any

from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_cqm.measures.result import Comparison
from napari_cqm.viewer.layer_data import RESULT_KEY, LayerData, map_data, volume_data
from napari_cqm.viewer.layers import find_layer, put_layer
from napari_cqm.viewer.showing import result_title
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.controls import button, row, tight
from napari_cqm.viewer.widgets.tables import Table


@dataclass(frozen=True)
class Findings:
    """A comparison with all that showing it takes, prepared off the GUI thread."""

    results: Comparison
    frame: Any
    maps: dict[str, LayerData]
    volumes: dict[str, LayerData]

    @classmethod
    def of(cls, results: Comparison) -> "Findings":
        maps, volumes = {}, {}
        for name, result in results.items():
            if result.map is not None:
                maps[name] = map_data(result, result_title(name, result))
            if result.volume is not None:
                volumes[name] = volume_data(result, result_title(name, result))
        frame, first = results.to_frame(), next(iter(results.values()))
        for role, cube in (("reference", first.reference), ("test", first.test)):
            frame[role] = cube and cube.name
        return cls(results, frame, maps, volumes)


class Scores(QWidget):
    """The table of scores. Clicking a row shows its map."""

    def __init__(self, owner: CqmWidget) -> None:
        super().__init__(owner)
        self._owner, self._viewer = owner, owner.viewer
        self._findings: Findings | None = None
        self._pair: tuple[Any, ...] = ()
        self.table = Table(owner, most_rows=7)
        self.table.cellClicked.connect(self._on_row)
        self.copy_button = button(
            "Copy table", "Copy the scores for a spreadsheet.", self.table.copy
        )
        self.export_button = button(
            "Export CSV…",
            "Save the scores as a table.",
            lambda: self.table.ask_and_save("scores.csv"),
        )
        self.volume_button = button(
            "Add volume",
            "Add the SSIM of every voxel as a layer. A band is computed when you look at it.",
            self._add_volumes,
        )
        layout = tight(QVBoxLayout(self))
        layout.addWidget(self.table)
        layout.addWidget(row(self.copy_button, self.export_button, self.volume_button))
        self.hide()

    def show_findings(self, findings: Findings, reference: Any, test: Any) -> None:
        """Fill the table, and add or update the layers of this pair."""
        self._findings, self._pair = findings, (reference.unique_id, test.unique_id)
        self._fill_table(findings)
        self.volume_button.setEnabled(bool(findings.volumes))
        self.show()
        showing = [name for name in findings.maps if getattr(self._layer(name), "visible", False)]
        for name, content in findings.maps.items():
            put_layer(self._viewer, content, like=test, slot=self._slot(name))
        for name, content in findings.volumes.items():
            if self._layer(name, "volume") is not None:
                put_layer(self._viewer, content, like=test, slot=self._slot(name, "volume"))
        if findings.maps:
            self._show_only([(name, "map") for name in showing or list(findings.maps)[:1]])

    def _fill_table(self, findings: Findings) -> None:
        frame, results = findings.frame, findings.results
        shown = frame[[c for c in ("measure", "region", "score", "unit", "better") if c in frame]]
        shown = shown.assign(
            measure=[result_title(name, results[name]) for name in frame["measure"]]
        )
        if not any(frame["unit"]):
            shown = shown.drop(columns="unit")
        tips = [
            f"{results[name].convention}\nRange from {results[name].details['range_origin']}."
            + "\nClick to show its map." * (name in findings.maps)
            for name in frame["measure"]
        ]
        self.table.show_frame(frame, shown, [tip.strip() for tip in tips])

    def _slot(self, name: str, kind: str = "map") -> tuple[Any, ...]:
        return kind, name, *self._pair

    def _layer(self, name: str, kind: str = "map") -> Any:
        return find_layer(self._viewer, self._slot(name, kind))

    def _show_only(self, wanted: list[tuple[str, str]]) -> None:
        """Maps lie over one another, so showing one hides the rest, but in the grid view."""
        chosen = [self._layer(*which) for which in wanted]
        for layer in self._viewer.layers:
            if layer in chosen:
                layer.visible = True
            elif RESULT_KEY in layer.metadata and not self._viewer.canvas.grid.enabled:
                layer.visible = False
        self._viewer.layers.selection.active = chosen[0]

    def _on_row(self, index: int) -> None:
        if self._findings is None:
            return
        name = self._findings.frame["measure"].iloc[index]
        if name in self._findings.maps:
            if self._layer(name) is None:
                self._put(self._findings.maps[name], name, "map")
            self._show_only([(name, "map")])

    def _add_volumes(self) -> None:
        if self._findings is None:
            return
        with self._owner.reporting():
            for name, content in self._findings.volumes.items():
                self._put(content, name, "volume")
            self._show_only([(next(iter(self._findings.volumes)), "volume")])

    def _put(self, content: LayerData, name: str, kind: str) -> None:
        like = next((layer for layer in self._viewer.layers if layer.unique_id in self._pair), None)
        put_layer(self._viewer, content, like=like, slot=self._slot(name, kind))
