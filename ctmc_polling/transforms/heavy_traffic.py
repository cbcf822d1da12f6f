"""The heavy-traffic limits of a cyclic system with exhaustive and gated service.

They assume single Poisson arrivals, whose rates all rise by one factor until the load ρ is 1, and finite variances.
Let pᵢ = ρᵢ/ρ, let r be the mean switchover time of a cycle, and

    σ² = Σ λᵢ E Bᵢ² / ρ,    δ = Σ pᵢ (1 ± pᵢ) / 2,  with + for a gated queue and − for an exhaustive one.

Then (1 − ρ) times a cycle tends to a gamma law with the rate μ = 2δ/σ² and the shape μr (van der Mei, "Towards a
unifying theory on branching-type polling systems in heavy traffic", 2007). Within one cycle the queues move like a
fluid (the averaging principle of Coffman, Puhalskii and Reiman, 1995 and 1998). So a figure of a visit is a multiple of
the cycle. One that is seen at a random time is a uniform multiple of the length-biased cycle, whose shape is 1 higher
(Olsen and van der Mei, 2003 and 2005).
"""

import math

import numpy as np

from ctmc_polling.calculus.times import Exponent, time_of
from ctmc_polling.errors import UnsupportedError
from ctmc_polling.model import scope
from ctmc_polling.model.disciplines import GloballyGated
from ctmc_polling.model.distributions import Gamma
from ctmc_polling.model.features import order_is_blind
from ctmc_polling.model.levy.processes import GammaProcess
from ctmc_polling.model.system import Model
from ctmc_polling.results.laws import DurationLaw
from ctmc_polling.transforms.analysis import HeavyTraffic, setting_for
from ctmc_polling.transforms.durations import InvertedDuration

GATED, EXHAUSTIVE = (1, 0), (1, 1)  # as `scope.picking` gives them


def cyclic_limit(model: Model, queue: int, of: str, at: str, tol: float) -> HeavyTraffic:
    """`of` is a length, the work or a time, and `at` is "time" or the start or the end of the queue's own visits."""
    _require_assumptions(model, queue, of, at)
    rates = np.array([each.arrival_rate for each in model.queues])
    loads = rates * [each.service.moment(1) for each in model.queues]
    load, is_gated = loads.sum(), np.array([scope.picking(each.discipline) == GATED for each in model.queues])
    shares = loads / load
    spread = sum(each.arrival_rate * each.service.moment(2) for each in model.queues if each.arrival_rate) / load
    elsewhere = np.array([np.delete(shares, j).sum() for j in range(len(shares))])  # 1 − p, with its digits
    rate = shares @ np.where(is_gated, 1 + shares, elsewhere) / spread
    shape = rate * sum(map(model.mean_switchover, model.stops))
    # The cycles' worth of arrivals that the queue holds at the end of a visit, and at the start.
    least, most = (shares[queue], 1.0) if is_gated[queue] else (0.0, elsewhere[queue])
    unit = {"length": rates[queue] / load, "work": shares[queue]}.get(of, 1.0)
    of_cycle = {"cycle_time": 1.0, "visit_time": shares[queue], "intervisit_time": elsewhere[queue]}.get(of)
    if at != "time":
        of_cycle = unit * (most if at == "visit_start" else least)
    if of_cycle is not None:
        if not shape * of_cycle:
            raise UnsupportedError(
                "1 − ρ times this figure tends to 0, so it has no heavy-traffic limit on that scale.",
                "Ask for its law at a high load.",
            )
        limit = _gamma(shape, of_cycle / rate, tol)
    elif not rate:  # one exhaustive queue has all the traffic, so that Kingman's limit holds
        limit = _gamma(1.0, unit * spread / 2, tol)
    elif not elsewhere[queue]:
        limit = _gamma(shape + 1, unit / rate, tol)
    else:
        limit = _uniform_times_biased(shape, unit * least / rate, unit * most / rate, tol)
    return HeavyTraffic(float(1 - load), DurationLaw(limit))


def _gamma(shape: float, scale: float, tol: float) -> InvertedDuration:
    time = time_of(Gamma(shape, shape * scale))
    return InvertedDuration(lambda s: 1 - time(s), setting_for([time], tol, 1.0), is_positive=True)


def _uniform_times_biased(shape: float, low: float, high: float, tol: float) -> InvertedDuration:
    """U·G, for U uniform from `low` to `high` and G gamma with the scale 1 and the shape `shape` + 1.

    G has the LST f′(s)/f′(0), where f(s) = 1 − (1 + s)^−shape, or log(1 + s) for the shape 0. The mean of f′(Us) is a
    divided difference of f.
    """
    curve = time_of(Gamma(shape, shape)) if shape else Exponent(GammaProcess(1.0, 1.0))
    setting = setting_for([curve], tol, 1.0, {low, high} - {0.0})
    return InvertedDuration(lambda s: curve.slope(s * low, s * high) * (1 / curve.mean), setting, is_positive=True)


def _require_assumptions(model: Model, queue: int, of: str, at: str) -> None:
    own = model.queues[queue]
    times = [each.service for each in model.queues if each.arrival_rate]
    times += [law for stop in model.stops for law in model.switchovers(stop) if law]
    is_plain = all(
        scope.picking(each.discipline) in (GATED, EXHAUSTIVE) and not isinstance(each.discipline, GloballyGated)
        for each in model.queues
    )
    assumptions = {
        "continuous time": not model.slot,
        "queues without classes": not any(each.classes for each in model.queues),
        "exhaustive or gated service at every queue, or else residing times": is_plain,
        "one visit to each queue in a cycle": len(model.stops) == len(model.queues),
        "single Poisson arrivals at constant rates, and no routing": not (
            any(each.arrivals for each in model.queues) or any(model.routing) or model.joint_groups
        ),
        "service and switchover times with a finite variance": all(law.moment(2) < math.inf for law in times),
        f"that queue {own.name!r} has arrivals": bool(own.arrival_rate),
        f"order = 'fcfs' at queue {own.name!r}": own.order == "fcfs" or of not in ("waiting_time", "sojourn_time"),
        f"an order at queue {own.name!r} that does not look at service times": (
            order_is_blind(own) or (of, at) != ("length", "time")
        ),
    }
    for assumed, holds in assumptions.items():
        if not holds:
            raise UnsupportedError(f"the heavy-traffic limit assumes {assumed}.", "Ask for the law at a high load.")
