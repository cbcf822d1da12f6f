"""The pseudo-conservation law."""

from typing import NamedTuple

import numpy as np

from ctmc_polling.calculus.numerics import fixed_point
from ctmc_polling.calculus.times import time_of
from ctmc_polling.model import disciplines
from ctmc_polling.model.advice import referred, referring
from ctmc_polling.model.automata.definition import Automaton
from ctmc_polling.model.features import is_memoryless, order_is_blind
from ctmc_polling.model.queues import Queue
from ctmc_polling.model.scope import RELATIONS, picking, plainest, require_customers
from ctmc_polling.model.server_routes import Cyclic
from ctmc_polling.model.stability import check_stability
from ctmc_polling.model.system import Model
from ctmc_polling.results.estimate import Estimate, with_error

ROUNDING = 1e-13  # relative, at light load


class ConservationLaw(NamedTuple):
    """Σ weights[i] · (mean wait at queue i) = value"""

    weights: np.ndarray
    value: Estimate


def conservation_law(model: Model) -> ConservationLaw:
    """Boxma and Groenendijk (1987), from the decomposition of Boxma, Kella and Kosiński, Remark 5.

    It assumes Poisson arrivals at constant rates and unbounded queues. With switchovers it also assumes cyclic
    order, and disciplines for which the mean work that a visit leaves in its queue is known.

    Parameters
    ----------
    model : Model
        It must be stable.

    Returns
    -------
    weights, value
        With Σ weights[i] · (mean wait at queue i) = value.

    Raises
    ------
    UnsupportedError
        If an assumption fails for the model.

    Examples
    --------
    >>> round(cp.transforms.conservation_law(cp.load_example("token-ring")).value, 4)
    0.3633
    """
    with referring(model, None):
        require_customers(model)
    model = plainest(model)
    check_stability(model)
    switchovers = [queue.switchover for queue in model.queues if queue.switchover]
    for queue in model.queues:
        _refuse_unless_conserving(model, queue)
    with referring(model, None):
        RELATIONS.require(model)
    if switchovers and model.route != Cyclic():
        raise referred("the pseudo-conservation law assumes cyclic order.", model)
    rates = np.array([queue.arrival_rate or 0.0 for queue in model.queues])
    loads, squares = (
        np.array([rate and rate * queue.service.moment(k) for rate, queue in zip(rates, model.queues, strict=True)])
        for k in (1, 2)
    )
    load = loads.sum()
    weights = loads.copy()
    value = load * squares.sum() / (2 * (1 - load))
    if not switchovers or not load:
        return ConservationLaw(weights, with_error(float(value), ROUNDING * abs(value) / (1 - load)))
    switching = np.array([queue.switchover.moment(1) if queue.switchover else 0.0 for queue in model.queues])
    variance = sum(law.moment(2) - law.moment(1) ** 2 for law in switchovers)
    total = switching.sum()
    cycle = total / (1 - load)
    value += load * (variance + total**2) / (2 * total) + cycle * (load**2 - loads @ loads) / 2
    for i in np.flatnonzero(rates).tolist():
        queue = model.queues[i]
        rate = rates[i]
        own = loads[i]
        match queue.discipline:  # each case adds the mean work that a visit leaves behind
            case disciplines.GloballyGated():
                value += own * (loads[: i + 1].sum() * cycle + switching[:i].sum())
            case disciplines.KLimited(k=1) | disciplines.Bernoulli():
                stopping = 1 - getattr(queue.discipline, "p", 0.0)
                weights[i] *= 1 - stopping * rate * cycle
                value += stopping * own**2 * cycle
            case disciplines.Decrementing():
                weights[i] *= 1 - rate * (1 - own) * cycle
                value -= own * rate * squares[i] * cycle / 2 if np.isfinite(value) else 0
            case discipline if chances := picking(discipline):
                value += own * cycle * (1 / _services_per_customer(queue, *chances) - (1 - own))
            case discipline:
                raise referred(
                    f"queue {queue.name!r}: under {discipline.kind} service the work left behind is unknown, so the "
                    "pseudo-conservation law has no closed form.",
                    model,
                )
    return ConservationLaw(weights, with_error(float(value), ROUNDING * abs(value) / (1 - load)))


def _services_per_customer(queue: Queue, picked: float, going_on: float) -> float:
    """The mean number of services for each customer found: (1 − Φ(0)) / (1 − p) in Resing's Lemma 3."""
    rate = queue.arrival_rate or 0.0
    service = time_of(queue.service)
    if going_on == 1:
        return picked / (1 - rate * service.mean)
    cut_short = fixed_point(
        lambda own, stop: stop + going_on * service(rate * own),
        [np.array([1 - going_on])],
        going_on * rate * service.mean,
    )
    return picked * float(cut_short[0]) / (1 - going_on)


def _refuse_unless_conserving(model: Model, queue: Queue) -> None:
    discipline = queue.discipline
    if queue.capacity or queue.arrivals:
        assumed = "an unbounded queue with Poisson arrivals at a constant rate"
    elif isinstance(discipline, disciplines.Residing | Automaton):
        assumed = "a built-in discipline that never idles at a queue"
    elif isinstance(discipline, disciplines.TimeLimited) and discipline.preemptive and not is_memoryless(queue.service):
        assumed = "services that are exponential or not interrupted"
    elif not order_is_blind(queue):
        assumed = "an order that does not look at service times"
    else:
        return
    raise referred(f"queue {queue.name!r}: the pseudo-conservation law assumes {assumed}.", model)
