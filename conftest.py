"""What the tests and the docstrings' examples both need."""

import pytest


@pytest.fixture(autouse=True)
def _forget_added_measures():
    """A measure that a test or an example registers is gone afterwards."""
    from napari_cqm.measures.core.table import MEASURES

    before = MEASURES._rows
    yield
    MEASURES._rows = before
