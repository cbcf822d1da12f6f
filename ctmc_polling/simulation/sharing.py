"""The observations that equal queues share. `firsts` gives each row the first one that is alike."""

import numpy as np

from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model


def for_visits(model: Model | LevyModel, firsts: np.ndarray) -> np.ndarray:
    """Those for cycles and visits. A server that parks at the first queue does not visit all alike."""
    return np.arange(len(firsts)) if isinstance(model, Model) and model.parks else firsts


def pooled(values: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """The mean over the rows that are alike, which lie along the last axis, in the place of each."""
    found = values.copy()
    for first in np.flatnonzero(np.bincount(firsts) > 1):
        found[..., firsts == first] = values[..., firsts == first].mean(axis=-1, keepdims=True)
    return found
