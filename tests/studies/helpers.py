"""Small stimuli, and simulated observers that work on tables alone."""

import itertools
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import napari_cqm as cqm

TRUTH = {"worst": -1.5, "poor": -0.7, "fair": 0.0, "good": 0.6, "best": 1.6}


def swatches(names=TRUTH, shape=(12, 16)):
    """A plain RGB picture for each name, which its red level identifies."""
    return {
        name: np.full((*shape, 3), (20 * index + 10, 200, 60), np.uint8)
        for index, name in enumerate(names)
    }


def spectra(size=12):
    """A cube, and five versions of it that are further and further off."""
    random = np.random.default_rng(0)
    values = random.uniform(0.2, 0.6, (7, size, size))
    error = random.normal(size=values.shape) * np.linspace(0, 1, size)

    def cube(values, name):
        return cqm.as_cube(values, wavelengths=(400, 700), data_range=1, name=name)

    levels = (0.02, 0.05, 0.1, 0.2, 0.4)
    return cube(values, "scene"), {f"off {k}": cube(values + k * error, "x") for k in levels}


def simulated_pairs(truth=TRUTH, observers=20, share=1.0, seed=0, bias=0.0):
    """Choices drawn from the angular function, of a random share of the pairs."""
    random, rows = np.random.default_rng(seed), []
    for observer in range(observers):
        taste = {name: value + bias * random.normal() for name, value in truth.items()}
        for a, b in itertools.combinations(truth, 2):
            if random.random() < share:
                chance = np.sin(np.pi / 12 * np.clip(taste[a] - taste[b] + 3, 0, 6)) ** 2
                rows.append((f"simulated {observer}", a, b, a if random.random() < chance else b))
    return pd.DataFrame(rows, columns=["observer", "a", "b", "chosen"])


def ratings(given):
    """{stimulus: one rating for each simulated observer} as a table."""
    rows = [(f"simulated {n}", name, r) for name in given for n, r in enumerate(given[name])]
    return pd.DataFrame(rows, columns=["observer", "stimulus", "rating"])


@contextmanager
def allowing(*patterns):
    """Let pass the warnings that chance may or may not bring."""
    with warnings.catch_warnings():
        for pattern in patterns:
            warnings.filterwarnings("ignore", f".*{pattern}", cqm.CqmWarning)
        yield
