"""Open napari on the sample pair. Given a path, print the scores, save a screenshot and exit."""

import sys
import time
from pathlib import Path

import napari
from qtpy.QtWidgets import QApplication

from napari_cqm.viewer.launch import open_demo


def main() -> None:
    viewer, widget = open_demo()
    if len(sys.argv) < 2:
        napari.run()
        return
    viewer.window.resize(1366, 768)
    while widget.busy:
        QApplication.processEvents()
        time.sleep(0.01)
    # Nested layouts settle one level at a time.
    for _ in range(10):
        QApplication.processEvents()
    scores = widget.scores.table.frame
    if scores.empty:
        sys.exit(widget.status.text)
    print(scores[["measure", "score", "better"]].to_string(index=False))
    viewer.fit_to_view()
    picture = Path(sys.argv[1]).absolute()
    viewer.screenshot(str(picture), canvas_only=False, flash=False)
    print(f"Saved a screenshot as {picture}")
    viewer.close()


if __name__ == "__main__":
    main()
