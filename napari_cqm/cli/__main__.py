"""``python -m napari_cqm.cli``, for where the ``napari-cqm`` script is not on the path."""

from napari_cqm.cli import main

if __name__ == "__main__":
    main(prog_name="napari-cqm")
