"""The chain as its user sees it."""

import functools
import numbers
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ctmc_polling.approximation.region import Region, Truncation
from ctmc_polling.chain.build.sizing import require_fit
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.build.tables import tabulate
from ctmc_polling.dynamics.server import compose
from ctmc_polling.errors import ModelError
from ctmc_polling.model.scope import require_customers
from ctmc_polling.model.system import Model
from ctmc_polling.results.questions import question
from ctmc_polling.runtime import Budget, current_budget, memory_budget, memory_limit, validation
from ctmc_polling.runtime.files import FilePath

if TYPE_CHECKING:
    import scipy.sparse as sp


def build_chain(model: Model, truncation: Truncation | None = None, max_memory: float | str | None = None) -> "Chain":
    """The model's chain on a truncated state space. No truncation is needed if all queues have capacities.

    Parameters
    ----------
    model : Model
        With phase-type times.
    truncation : Truncation, optional
        The states to keep.
    max_memory : float or str, optional
        In bytes, or text such as "2 GB". By default most of what is free.

    Returns
    -------
    chain
        With `states`, `generator`, `queue_lengths`, `describe(state)` and `export(path)`.

    Raises
    ------
    ModelError
        If a queue has no limit.
    UnsupportedError, TooLargeError
        If the model has no finite chain, or that does not fit.

    Examples
    --------
    >>> cp.build_chain(cp.load_example("residing"), cp.Truncation(total=3)).generator.shape
    (20, 20)
    """
    require_customers(model)
    tables = tabulate(compose(model))
    region = Region.of(model, truncation)
    memory = memory_limit(max_memory)
    require_fit(tables, region, memory)
    with memory_budget(memory):
        return Chain(StateSpace(tables, region), current_budget())


class Chain:
    """A finite Markov chain. States are numbered mode by mode, in the order of the server's cycle."""

    def __init__(self, space: StateSpace, budget: Budget) -> None:
        self.space = space
        self.budget = budget
        budget.charge(self)

    @property
    def model(self) -> Model:
        return self.space.model

    @property
    def truncation(self) -> Truncation:
        """The limits of the state space, with the model's capacities among the caps."""
        return self.space.region.as_truncation()

    @property
    def states(self) -> int:
        """The number of states."""
        return self.space.states

    @functools.cached_property
    def queue_lengths(self) -> np.ndarray:
        """One row per state and one column per queue."""
        lengths = self.space.lengths.astype(np.int32)
        lengths.flags.writeable = False
        return lengths

    @functools.cached_property
    def generator(self) -> "sp.csr_array":
        """The generator, whose rows sum to zero."""
        from ctmc_polling.chain.build.generator import generator_of

        return generator_of(self.space)

    def describe(self, state: int) -> str:
        """A state in words."""
        if not isinstance(state, numbers.Integral) or not 0 <= state < self.states:
            raise ModelError(f"{validation.shown(state)} is not a state. They run from 0 to {self.states - 1}.")
        return self.space.describe(state)

    @question
    def export(self, path: FilePath, format: str | None = None) -> list[Path]:
        """Write the chain as "drn", "prism" or "mtx", by default as the path's suffix says. Returns the files."""
        from ctmc_polling.chain.io.exports import export

        return export(self.space, path, format)

    def __repr__(self) -> str:
        return f"<Chain of {self.states:,} states, with {self.space.region}>"
