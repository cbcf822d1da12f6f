"""Which queue lengths a chain keeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model.arrivals import MOST_QUEUES
from ctmc_polling.model.system import Model
from ctmc_polling.runtime import validation

LARGEST_CAP = 10**9


@dataclass(frozen=True)
class Truncation:
    """Keep the states with n[i] <= caps[i] and Σ weights[i]·n[i] <= total. Arrivals beyond are lost.

    Either limit may be left out, and so may a single cap, as None. Weights are 1 by default.

    Parameters
    ----------
    caps : list of int or None, optional
        One for each queue.
    total : int, optional
        The most for the weighted sum of the lengths.
    weights : list of int, optional
        Those of that sum.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> cp.build_chain(cp.load_example("residing"), cp.Truncation(caps=[9, 4])).states
    100
    """

    caps: Sequence[int | None] | None = None
    total: int | None = None
    weights: Sequence[int] | None = None

    def __post_init__(self) -> None:
        for field in ("caps", "weights"):
            if (given := getattr(self, field)) is not None:
                entries = tuple(
                    None if entry is None and field == "caps" else validation.whole(f"{field}[{i}]", entry, 0)
                    for i, entry in enumerate(validation.items(field, given, MOST_QUEUES))
                )
                object.__setattr__(self, field, entries)
        if self.total is not None:
            object.__setattr__(self, "total", validation.whole("total", self.total, 0))
        elif self.weights is not None:
            raise ModelError("weights apply to a total, but no total is given. Add one, or drop the weights.")


class Region(NamedTuple):
    """A truncation and the model's capacities as one set of limits. Without a total, weights are 0."""

    caps: np.ndarray
    weights: np.ndarray
    total: int

    @classmethod
    def box(cls, caps: np.ndarray) -> "Region":
        return cls(caps.astype(np.int64), np.zeros(len(caps), np.int64), 0)

    @classmethod
    def of(cls, model: Model, truncation: Truncation | None) -> "Region":
        truncation = Truncation() if truncation is None else truncation
        if not isinstance(truncation, Truncation):
            raise ModelError(
                f"truncation must be a Truncation(caps=..., total=...), not {validation.shown(truncation)}."
            )
        size = len(model.queues)
        for field in ("caps", "weights"):
            if (given := getattr(truncation, field)) is not None and len(given) != size:
                raise ModelError(f"the truncation has {len(given)} {field}, but the model has {size} queues.")
        total = truncation.total or 0
        weights = truncation.weights or [int(truncation.total is not None)] * size
        caps = []
        given_caps = truncation.caps or [None] * size
        for queue, cap, weight, is_fed in zip(model.queues, given_caps, weights, model.fed, strict=True):
            limits = [limit for limit in (cap, queue.room, total // weight if weight else None) if limit is not None]
            if not limits and is_fed:
                raise ModelError(
                    f"nothing bounds queue {queue.name!r}. Give it a capacity, or give the truncation a cap "
                    "for it or a total."
                )
            caps.append(min(limits, default=0))
        return cls(np.array(caps, np.int64), np.array(weights, np.int64), total)

    def as_truncation(self) -> Truncation:
        if not self.weights.any():
            return Truncation(self.caps.tolist())
        return Truncation(self.caps.tolist(), self.total, None if (self.weights == 1).all() else self.weights.tolist())

    def __str__(self) -> str:
        caps = ", ".join(f"{cap}" for cap in self.caps[:12]) + (", ..." if len(self.caps) > 12 else "")
        return f"caps {caps}" + (" and a cap on their total" if self.weights.any() else "")


def capacities(model: Model) -> np.ndarray:
    """Each queue's capacity, with a number beyond any cap for an unbounded one."""
    return np.array([queue.room or LARGEST_CAP + 1 for queue in model.queues], np.int64)
