"""Derivatives of the mean lengths and waits: dE f/dθ = π (dQ/dθ) D f, with one solve for D f per measure."""

import numpy as np

from ctmc_polling.chain import accuracy
from ctmc_polling.chain.composition import Composition
from ctmc_polling.chain.space import Chain
from ctmc_polling.chain.tables import Tables
from ctmc_polling.errors import ModelError
from ctmc_polling.markov.arrays import weighted_sum
from ctmc_polling.markov.equilibrium import Equilibrium
from ctmc_polling.model.arrivals import ByPosition
from ctmc_polling.model.parameters import Parameter, parameters, shifted
from ctmc_polling.model.system import Model
from ctmc_polling.results.tables import Error, Table

STEP = 1e-5  # of central differences in the rule tables, which are smooth and known to the last bit
STEP_ERROR = 1e-9


def sensitivity_table(chain: Chain, equilibrium: Equilibrium, error: Error) -> Table:
    model, pi, size = chain.model, equilibrium.pi, len(chain.model.queues)
    counts, tol = accuracy.measures(chain), float(np.clip(error.estimate, 1e-10, 1e-7))
    lengths, waiting = np.split(weighted_sum(pi, counts), 2)
    serving, services = chain._per_mode(pi) @ chain._tables.doing("serve"), _mean_services(model)
    inverse_serving = np.divide(1, serving, out=np.full(size, np.nan), where=serving > 0)
    waits = waiting * services * inverse_serving

    def potential(reward: np.ndarray) -> np.ndarray:
        return equilibrium.potential(reward.astype(float), tol)

    # Where all who come are served, the share of time serving is the load, and needs no solve.
    unknown = [i for i, queue in enumerate(model.queues) if queue.capacity or isinstance(queue.arrivals, ByPosition)]
    rewards = [*counts[:, size:].T, *(counts[:, i] - counts[:, size + i] for i in unknown)]
    potentials = np.array([potential(reward) for reward in rewards])

    listed = parameters(model)
    d_lengths, d_waits = np.full((2, len(listed), size), np.nan)
    for row, parameter in enumerate(listed):
        step = STEP * parameter.scale
        if (sides := _neighbours(chain, parameter, step)) is None:
            continue
        below, above = (tables.composition.model for tables in sides)
        changes = potentials @ _flow_change(chain, pi, *sides) / (2 * step)
        d_waiting, d_serving = changes[:size], (_loads(above) - _loads(below)) / (2 * step)
        d_serving[unknown] = changes[size:]
        d_services = (_mean_services(above) - _mean_services(below)) / (2 * step)
        d_lengths[row] = d_waiting + d_serving
        d_waits[row] = (d_waiting * services + waiting * d_services - waits * d_serving) * inverse_serving

    # A truncation error falls like (a ratio of rates) ** cap, so differentiating multiplies it by the cap.
    relative = 2 * (chain._region.caps.sum() + 1) * error.estimate + 10 * tol + STEP_ERROR
    scales = np.array([parameter.scale or np.nan for parameter in listed])[:, None]
    labels = {
        "parameter": [parameter.name for parameter in listed for _ in model.names],
        "queue": list(model.names) * len(listed),
    }
    columns = {
        "value": np.repeat([parameter.value for parameter in listed], size),
        "d_mean_length": d_lengths.ravel(),
        "d_mean_wait": d_waits.ravel(),
        "d_mean_length_error": (relative * (lengths / scales + abs(d_lengths))).ravel(),
        "d_mean_wait_error": (relative * (waits / scales + abs(d_waits))).ravel(),
    }
    return Table("derivatives", labels, columns, error, {}, "that is the solution's; each derivative has its own")


def _mean_services(model: Model) -> np.ndarray:
    return np.array([queue.service._moment(1) for queue in model.queues])


def _loads(model: Model) -> np.ndarray:
    return _mean_services(model) * [queue._process._mean_rate(True, 0) for queue in model.queues]


def _neighbours(chain: Chain, parameter: Parameter, step: float) -> tuple[Tables, Tables] | None:
    """The tables a step to each side; None at a point where the chain changes its shape."""
    if step == 0:
        return None
    try:
        models = [shifted(chain.model, parameter, sign * step) for sign in (-1, 1)]
    except ModelError:
        return None
    below, above = (Tables(Composition(model, frozenset(), -1), None) for model in models)
    is_alike = all(np.array_equal(tables.rules, chain._tables.rules) for tables in (below, above))
    return (below, above) if is_alike else None


def _flow_change(chain: Chain, pi: np.ndarray, below: Tables, above: Tables) -> np.ndarray:
    """π (Q above − Q below). Q is linear in the rates, so a change of those alone takes one light assembly."""
    instant = chain._tables.select("instant")
    if np.array_equal(below.weights[instant], above.weights[instant]) and np.array_equal(below.keeps, above.keeps):
        return pi @ chain._assemble(above.weights - below.weights, as_generator=True)
    lower, upper = (pi @ chain._assemble(tables.weights, True, tables) for tables in (below, above))
    return upper - lower
