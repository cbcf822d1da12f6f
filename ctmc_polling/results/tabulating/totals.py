"""The figures of a group of queues, and of all, from those of each queue."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ctmc_polling.model.system import Queues
from ctmc_polling.results.estimate import Estimate, with_error

WHOLE = "all"
_SUMS = "load", "mean_length", "mean_work", "throughput"


class Total(NamedTuple):
    name: str
    queues: range


def totals_of(model: Queues) -> list[Total]:
    """Each group, and then the whole. One queue is its own total, and gets none."""
    found = [*map(Total._make, model.groups.items()), Total(WHOLE, range(len(model.queues)))]
    return [total for total in found if len(total.queues) > 1]


def membership(totals: Sequence[Total], rows: int) -> np.ndarray:
    """[row, total]: whether the row is one of its queues."""
    found = np.zeros((rows, len(totals)), bool)
    for column, total in enumerate(totals):
        found[total.queues, column] = True
    return found


def added(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`values @ weights`, to which a row without weight adds nothing even if it is infinite or NaN."""
    with np.errstate(invalid="ignore"):
        return np.where(weights > 0, np.reshape(values, (-1, 1)) * weights, 0.0).sum(axis=0)


def total_columns(
    model: Queues, columns: Mapping[str, Estimate], offered: Estimate, joining: Estimate
) -> dict[str, Estimate]:
    """For errors that are bounds. The shares are of those who are `offered`, and the times of those `joining`."""
    members = membership(totals_of(model), len(model.row_names))
    rates = dict.fromkeys(("mean_wait", "mean_sojourn"), joining)
    rates |= dict.fromkeys(("loss_probability", "abandon_probability"), offered)
    found = {name: _summed(columns[name], members) for name in _SUMS if name in columns}
    return found | {name: _averaged(columns[name], rates[name], members) for name in rates if name in columns}


def _summed(column: Estimate, members: np.ndarray) -> Estimate:
    return with_error(added(np.asarray(column), members), added(column.error, members), least=0.0)


def _averaged(column: Estimate, rates: Estimate, members: np.ndarray) -> Estimate:
    """An error of a rate matters only as far as its queue differs from the average."""
    values = np.asarray(column)
    weights, slack = (np.where(members, part[:, None], 0.0) for part in (np.asarray(rates), rates.error))
    slack = np.where(np.isnan(values)[:, None], 0.0, slack)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = added(values, weights) / weights.sum(axis=0)
        distances = np.abs(values[:, None] - means)
        moved = added(column.error, weights + slack) + np.where(slack * distances > 0, slack * distances, 0).sum(axis=0)
        least_weight = (weights - slack).clip(min=0).sum(axis=0)
        # However the rates are off, an average lies between the extremes.
        widest = np.where(weights + slack > 0, distances + column.error[:, None], 0.0).max(axis=0, initial=0.0)
        return with_error(means, np.fmin(np.where(least_weight > 0, moved / least_weight, math.inf), widest), least=0.0)
