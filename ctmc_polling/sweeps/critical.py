"""The load at which a model turns unstable.

The balance of work proves a model stable below one load, and unstable above another. Mostly the two are the same.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from ctmc_polling.errors import UnstableError, UnsupportedError
from ctmc_polling.model import scope
from ctmc_polling.model.arrivals import Arrivals, Batch, Map, PerSlot, Renewal
from ctmc_polling.model.disciplines import Residing, TimeLimited
from ctmc_polling.model.distributions import MOST_PHASES
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.stability import check_stability, offered_load, require_stable
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.changes import changed, setting_of
from ctmc_polling.model.varying.profiles import chance_per_slot
from ctmc_polling.results.estimate import RealEstimate, as_real, between, with_error

LIGHT_LOAD = 1e-12  # what the balance does not prove here, it proves at no load of interest
FARTHEST = 2.0**40  # times the first guess, beyond which no instability is looked for
MARGIN = 3e-13  # relative; a little more than that within which the balance counts a model as on its boundary
BRACKET = 2e-14  # relative, at which a bisection ends
SLOPE_STEP = 1e-7  # relative, of the difference quotient that bridges the margin
ROUNDING = 2e-15  # of a utilisation, for a few queues
SYLVESTER_ROUNDING = 1e-10  # of the number of services within a timer, where both have very many phases


class _Verdict(NamedTuple):
    utilisation: float
    is_stable: bool  # by proof, as the next is
    is_unstable: bool = False


def critical_load(model: Model | LevyModel) -> RealEstimate:
    """The `load` of a sweep at which the model turns unstable, as all its arrivals speed up by one factor.

    Parameters
    ----------
    model : Model or LevyModel
        It may itself be unstable.

    Returns
    -------
    Estimate
        Infinite if the model is stable at any load. Where stability is only known by bounds, `low` and `high` are
        those, and the value lies midway.

    Raises
    ------
    ModelError
        If the model's own load is 0 or infinite, so that it cannot be scaled.
    UnstableError
        If the model is unstable at every load.
    UnsupportedError
        If no formula bounds the critical load from both sides.

    Examples
    --------
    >>> time = cp.Exponential(mean=1)
    >>> queue = cp.Queue(arrival_rate=0.2, service=time, switchover=time, discipline=cp.KLimited(3))
    >>> round(cp.critical_load(cp.Model([queue])), 12)
    0.75
    """
    scope.require_model(model)
    found = critical_range(model)
    low, high = found.low, found.high
    if not low or low < high == math.inf:
        raise UnsupportedError(_why_unknown(low, high), "Sweep over the load to see where the queues grow.")
    return found


def critical_range(model: Model | LevyModel) -> RealEstimate:
    """The same, but a bound that no formula gives is 0 or infinite, and the value is then the lower one."""
    named = model.with_named_disciplines() if isinstance(model, Model) else model
    if isinstance(named, Model) and named.slot:
        found = _critical_load(_with_free_rates(named))
        return as_real(with_error(math.inf, 0.0, "bound")) if found.low > _highest_load(named) else found
    return _critical_load(named)


def _with_free_rates(model: Model) -> Model:
    """Arrivals in whole slots cannot take every load. The balance only asks for their mean rates, which these keep."""

    def free(arrivals: Arrivals | None) -> Arrivals | None:
        if not isinstance(arrivals, PerSlot | Renewal):
            return arrivals
        rate, sizes = arrivals.mean_rate(True, 0), arrivals.batches()
        if isinstance(arrivals, Renewal):  # a Markovian stream, so that no formula takes it for a Poisson one
            return Map(((-rate,),), ((rate,),))
        return Batch(arrivals.matrices(True, 0)[1].item(), tuple(sizes), tuple(sizes.values()))

    queues = [dataclasses.replace(queue, arrivals=free(queue.arrivals)) for queue in model.queues]
    return dataclasses.replace(model, queues=queues)


def _highest_load(model: Model) -> float:
    """That at which some queue has arrivals in every slot."""
    chance = max(map(chance_per_slot, model.queues))
    return offered_load(model) / chance * (1 + MARGIN) if chance else math.inf


def _critical_load(named: Model | LevyModel) -> RealEstimate:
    verdict = functools.cache(functools.partial(_verdict, named))
    light = verdict(LIGHT_LOAD)
    if light.is_stable and not light.utilisation:
        return as_real(with_error(math.inf, 0.0, "bound"))
    # Mostly the utilisation is proportional to the load, and then this is the answer.
    guess = LIGHT_LOAD / light.utilisation if light.utilisation else 1.0
    high = _last_load(lambda load: not verdict(load).is_unstable, guess)
    low = _last_load(lambda load: verdict(load).is_stable, min(high, guess)) if light.is_stable else 0.0
    if (is_open := not low or high == math.inf) or high - low > MARGIN * high:
        return as_real(
            between(low if is_open else (low + high) / 2, low * (1 - MARGIN), high * (1 + 2 * MARGIN), "bound")
        )
    here, before = (verdict(load).utilisation for load in (low, low * (1 - SLOPE_STEP)))
    slope = max(here - before, ROUNDING) / (low * SLOPE_STEP)
    return as_real(with_error(low + (1 - here) / slope, _rounding(named) / slope))


def _verdict(model: Model | LevyModel, load: float) -> _Verdict:
    scaled = changed(model, [setting_of(model, "load")], [load])
    try:
        return _Verdict(require_stable(scaled), isinstance(scaled, LevyModel) or check_stability(scaled).proven)
    except UnstableError as error:
        if load == LIGHT_LOAD:
            raise
        return _Verdict(error.utilisation, False, True)


def _last_load(holds: Callable[[float], bool], guess: float) -> float:
    """The highest at which a property holds that the lightest load has, and that is never regained."""
    low, high = guess * (1 - MARGIN), guess * (1 + MARGIN)
    while holds(high):
        low, high = high, 2 * high
        if low > FARTHEST * guess:
            return math.inf
    while not holds(low):
        low, high = max(low / 2, LIGHT_LOAD), low
    while high - low > BRACKET * high:
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def _rounding(model: Model | LevyModel) -> float:
    """Of the utilisation of a model that is proven stable, so that a timer without preemption has phases."""
    for queue in model.queues if isinstance(model, Model) else ():
        match queue.discipline:
            case TimeLimited(timer=timer, preemptive=False) | Residing(time=timer, preemptive=False) if timer:
                if len(timer.phases().exits) * len(queue.service.phases().exits) > MOST_PHASES:
                    return SYLVESTER_ROUNDING
    return ROUNDING * math.sqrt(1 + len(model.queues))


def _why_unknown(low: float, high: float) -> str:
    known = f"at least {low:.6g}" if low else f"at most {high:.6g}" if high < math.inf else ""
    return (
        f"no formula gives the critical load of this model{known and f', which is only known to be {known}'}. That "
        "happens where the balance of work leaves open how many a long queue's visits serve, or how often they come: "
        "for example with your own disciplines, actuated visits, some timers, or limited service beside a dynamic "
        "route, a capacity, finite sources or patience."
    )
