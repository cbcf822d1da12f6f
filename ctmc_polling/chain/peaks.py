"""The memory that the later questions to a solved chain take at their peak. The figures are from measurements."""

from ctmc_polling.approximation.region import Region
from ctmc_polling.chain.build.sizing import measure
from ctmc_polling.chain.build.state_space import StateSpace
from ctmc_polling.chain.build.tables import RuleTables
from ctmc_polling.runtime import cores, require_memory

# A matrix of rates, with the pieces that it is assembled from or the two copies that slicing and adding make.
BYTES_PER_RATE = 34
BYTES_PER_STATE = 32
BYTES_PER_REGISTER = 8

POISSON_BYTES_PER_STATE = 100  # one linear solve, beside the solver's setup
SENSITIVITY_BYTES_PER_RATE = 48  # the generator, and up to three matrices for its change
KEPT_BYTES_PER_STATE = 24  # a reward's potential, its residual and its centred copy
MOST_POISSON_SOLVES = 4  # at one time

EXPORT_BYTES_PER_RATE = 28  # the generator, and the pieces that it is assembled from
TEXT_BYTES_PER_RATE = 320  # a line of text, with the Python numbers that it is made from


def require_rates(tables: RuleTables, region: Region, what: str) -> None:
    """Refuse unless there is room to list a chain's states, to assemble its rates and to rearrange them."""
    size = measure(tables, region)
    per_state = BYTES_PER_STATE + BYTES_PER_REGISTER * tables.composition.zero
    require_memory(BYTES_PER_RATE * size.entries + per_state * size.states, what)


def require_poisson_solve(chain: StateSpace, what: str) -> None:
    require_memory(POISSON_BYTES_PER_STATE * chain.states, what)


def require_export(chain: StateSpace, states_at_once: int) -> None:
    rates = measure(chain.tables, chain.region).entries
    text = TEXT_BYTES_PER_RATE * rates * min(states_at_once / chain.states, 1)
    require_memory(EXPORT_BYTES_PER_RATE * rates + text, "the export")


def sensitivity_peak(chain: StateSpace) -> float:
    """What the derivatives take beside the solver's setup. Each row has up to two rewards to solve for."""
    size = measure(chain.tables, chain.region)
    rewards = 2 * len(chain.model.rows)
    solving = POISSON_BYTES_PER_STATE * min(cores(), MOST_POISSON_SOLVES, rewards)
    return SENSITIVITY_BYTES_PER_RATE * size.entries + (solving + KEPT_BYTES_PER_STATE * (rewards + 2)) * size.states
