"""Simulated observers, for testing a design and its analysis."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.studies.designs import Trial
from napari_cqm.studies.study import Study

# With Gaussian noise of this standard deviation, a difference of 1 is seen 3 times in 4.
_NOISE = 1.0484
_MARKING_NOISE = 0.1


def simulate(
    study: Study, truth: Mapping[Any, Any], *, observers: int = 12, seed: int = 0
) -> Study:
    """Fill a study that was made with ``simulated=True`` with simulated answers.

    An observer sees each stimulus's true quality plus Gaussian noise, scaled so that 1 JND is
    preferred 75% of the time. Categories are 1 JND wide, with 0 in the middle of the scale. Maps
    are marked in quarters, with noise of 0.1.

    Parameters
    ----------
    study : Study
        The study to fill.
    truth : dict
        Under each stimulus's name or (scene, name), its quality in JNDs; for a PIDM study, its map
        from 0 to 1.
    observers : int
        How many observers answer.
    seed : int
        The rng seed of the noise.

    Returns
    -------
    Study
        The same study.

    Examples
    --------
    >>> import tempfile, numpy as np, napari_cqm as cqm
    >>> grays = {"dark": np.full((8, 8, 3), 60, "u1"), "light": np.full((8, 8, 3), 200, "u1")}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = cqm.studies.create_study(folder, grays, simulated=True)
    ...     study = cqm.studies.simulate(study, {"dark": 0, "light": 1}, observers=3)
    ...     print(len(study.answers()))
    3
    """
    if not study.simulated:
        raise CqmError(
            f"{study.folder.name} is for people's answers. Simulated ones go in a study of their "
            "own: make it with simulated=True."
        )
    known = {}
    for scene in study._manifest.scenes:
        for name in (stimulus.name for stimulus in scene.stimuli):
            known[scene.name, name] = truth.get((scene.name, name), truth.get(name))
            if known[scene.name, name] is None:
                raise CqmError(f"truth has no value for the stimulus {name!r}.")
    for number in range(1, observers + 1):
        session = study.session(f"simulated {number:02}")
        while trial := session.trial:
            rng = np.random.default_rng([seed, number, trial.number])
            session.answer(_answer(study, trial, known, rng))
    return study


def _answer(study: Study, trial: Trial, known: Mapping[Any, Any], rng: np.random.Generator) -> Any:
    names = [name for name in trial.shown if name is not None]
    true = np.array([known[trial.scene, name] for name in names], float)
    if study.method == "pidm":
        return np.clip(np.rint(4 * rng.normal(true[0], _MARKING_NOISE)) / 4, 0, 1)
    seen = rng.normal(true, _NOISE)
    if study.method == "rating":
        top = len(study.categories)
        return int(np.clip(np.rint(seen[0] + (top + 1) / 2), 1, top))
    order = [names[index] for index in np.argsort(-seen)]
    return order if study.method == "ranking" else order[0]
