"""Every cross-check that applies to a model."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ctmc_polling.errors import ConvergenceError, TooLargeError, UnsupportedError
from ctmc_polling.model import scope
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.system import Model
from ctmc_polling.results.sources import Effort
from ctmc_polling.runtime import memory_limit, progress, validation
from ctmc_polling.simulation.pace import pace_of
from ctmc_polling.verification import comparisons
from ctmc_polling.verification.comparisons import Pairs
from ctmc_polling.verification.methods import MethodRun, chain_method, side_by_side, simulation_method, transform_method
from ctmc_polling.verification.reports import Check, CheckReport

# A simulated figure that looks wrong at the first risk is tried again, in a longer run, at the second.
FIRST_RISK, SECOND_RISK, SECOND_EFFORT = 2e-4, 1e-7, 6
COARSEST = 0.25  # a figure with a larger relative margin tells nothing

_BKK = "Boxma, Kella and Kosiński"
_BETWEEN_METHODS: dict[str, Callable[..., Pairs]] = {
    "means": comparisons.means,
    "queue lengths": comparisons.lengths,
    "workloads": comparisons.workloads,
    "epochs": comparisons.epochs,
    "sojourn and cycle times": comparisons.times,
}
_OF_CLASSES: dict[str, Callable[..., Pairs]] = {
    "lengths of classes": comparisons.class_lengths,
    "sojourn times of classes": comparisons.class_times,
}
_ON_THE_CHAIN = [
    ("lengths from visit epochs", f"{_BKK} (4), (5), (9)", comparisons.relation_for_lengths),
    ("work from visit epochs", f"{_BKK}, Theorem 2", comparisons.relation_for_work),
    ("lengths from departures", f"{_BKK} (10)", comparisons.relation_for_departures),
    ("functional equations", "Saxena et al. (6.1)", comparisons.functional_equations),
]
_LAWS = [
    ("flow balance", "what comes in is served", comparisons.flow_balance, ("chain", "simulation")),
    ("Little's law", "Little (1961)", comparisons.littles_law, ("chain", "simulation")),
    (
        "pseudo-conservation law",
        "Boxma and Groenendijk (1987)",
        comparisons.conservation,
        ("chain", "transforms", "simulation"),
    ),
]


class _PlannedCheck(NamedTuple):
    name: str
    source: str
    pairs: Callable[[], Pairs]
    methods: tuple[MethodRun, ...]


def verify(model: Model | LevyModel, tol: float = 1e-8, seed: int = 0, max_memory: float | str = "1 GB") -> CheckReport:
    """Check the methods against each other and against the laws that the model obeys.

    Parameters
    ----------
    model : Model or LevyModel
        Each method that takes it is run.
    tol : float
        For the chain, which falls back to 1e-5, or to the embedded chain, if it must.
    seed : int
        For the simulation.
    max_memory : float or str
        For the chain.

    Returns
    -------
    report
        With `passed`, and its `checks`.

    Raises
    ------
    UnstableError
        If a queue grows without bound.

    Examples
    --------
    >>> cp.verify(cp.load_example("residing"), tol=1e-5).passed
    True
    """
    scope.require_model(model)
    seed = validation.seed(seed)
    tol = validation.tolerance(tol)
    memory = memory_limit(max_memory)
    pace_of(model)  # refuses an unstable model
    exact = [chain_method(model, tol, memory), transform_method(model)]
    simulation = simulation_method(model, 2 * seed, 1, FIRST_RISK)
    first = list(_checks(model, memory, *exact, simulation))
    exact_again = list(map(copy.copy, exact))
    for method in exact_again:
        method.effort = Effort.STRICT
    second = list(
        _checks(model, memory, *exact_again, simulation_method(model, 2 * seed + 1, SECOND_EFFORT, SECOND_RISK))
    )

    @functools.cache
    def outcome(number: int) -> Check:
        progress.info("checking %s", first[number].name)
        check = _judged(first[number])
        if check.status == "failed" and simulation in first[number].methods:
            return check if (repeated := _judged(second[number])).status == "skipped" else repeated
        return check

    def check_exact_methods() -> list[Check]:
        return [outcome(number) for number, planned in enumerate(first) if simulation not in planned.methods]

    side_by_side(check_exact_methods, lambda: [simulation.outcome()])  # which keeps a refusal for its own checks
    return CheckReport(list(map(outcome, range(len(first)))))


def _checks(model: Model | LevyModel, memory: int, *methods: MethodRun) -> Iterator[_PlannedCheck]:
    def planned(name: str, source: str, compare: Callable[..., Pairs], *used: MethodRun) -> _PlannedCheck:
        title = f"{name}: {' against '.join(method.name for method in used)}"
        return _PlannedCheck(title, source, functools.partial(compare, model, *used), used)

    chain, formulas, _ = methods
    for pair in itertools.combinations(methods, 2):
        for name, comparison in (_BETWEEN_METHODS | (_OF_CLASSES if comparisons.asked_classes(model) else {})).items():
            yield planned(name, "independent methods", comparison, *pair)
    yield planned("inverted laws", "independent methods", comparisons.inversions, chain, formulas)
    expansion = functools.partial(comparisons.expansion, model, memory)
    yield _PlannedCheck("chain against perturbation", "Saxena et al. (7.15), (7.19)", expansion, ())
    for name, source, relation in _ON_THE_CHAIN:
        yield planned(name, source, relation, chain)
    for name, source, law, names in _LAWS:
        yield from (planned(name, source, law, method) for method in methods if method.name in names)


def _judged(planned: _PlannedCheck) -> Check:
    """The verdict on the pair of figures whose gap is largest, as a share of their two margins."""
    name, source, pairs, _ = planned
    worst, reason = None, "no figure is known precisely enough on both sides."
    try:
        for what, (first, first_margins), (second, second_margins) in pairs():
            first, second, allowed = (
                np.ravel(part) for part in np.broadcast_arrays(first, second, first_margins + second_margins)
            )
            with np.errstate(invalid="ignore"):  # two infinite figures give NaN, and are left out
                gaps = np.abs(first - second)
                allowed = allowed + 1e-14
            gaps = np.where((np.isnan(first) | np.isnan(second)) & np.isfinite(allowed), np.inf, gaps)
            is_informative = allowed <= COARSEST * np.maximum(np.abs(first), 1)
            for k in np.flatnonzero(~np.isnan(gaps) & (is_informative | (gaps > allowed))):
                if worst is None or gaps[k] / allowed[k] > worst[0] / worst[1]:
                    worst = float(gaps[k]), float(allowed[k]), f"{what}: {first[k]:.9g} against {second[k]:.9g}"
    except (UnsupportedError, TooLargeError, ConvergenceError) as refusal:
        if isinstance(refusal, ConvergenceError) and refusal.is_breakdown:
            worst = math.inf, 0.0, refusal.reason
        if worst is None or worst[0] <= worst[1]:
            return Check(name, source, "skipped", reason=str(refusal))
    if worst is None:
        return Check(name, source, "skipped", reason=reason)
    gap, limit, reason = worst
    return (
        Check(name, source, "passed", gap, limit) if gap <= limit else Check(name, source, "failed", gap, limit, reason)
    )
