"""`find_counterexample`: the simplest model of a family on which a formula fails."""

import contextlib
import dataclasses
import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.errors import ModelError, PollingError, UnstableError
from ctmc_polling.inversion.functions import required_arguments
from ctmc_polling.model import scope
from ctmc_polling.model.io.source import as_python
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.part import plain
from ctmc_polling.model.system import Model
from ctmc_polling.model.varying.changes import changed
from ctmc_polling.results.laws import CountLaw, JointCountLaw, ResultLaw
from ctmc_polling.results.result import Result
from ctmc_polling.results.status import Status
from ctmc_polling.runtime import memory_limit, progress, validation
from ctmc_polling.runtime.status import progress_shown, progress_within
from ctmc_polling.searches.family import Family, SearchPoint
from ctmc_polling.sweeps.points import method_for, result_of
from ctmc_polling.verification.formulas import ERRATIC, FormulaCheck, check_lst, check_pgf

LAW_TOLS = {"analyze": 1e-9, "solve": 1e-8, "simulate": 0.01}
# A heavier point is moved towards a light one until its utilisation is this. A formula's own products and sums
# are often cut where they are exact only that far.
HEAVIEST = 0.85
MOST_CORNERS = 0.5  # of the tries
NUDGE = 7e-3  # of a value: far enough from a 0/0 in the parameters for the formula to be accurate
FINE_NUDGE = 3e-5  # over which a formula is smooth, but its rounding is not
MOST_SHRINKS = 300


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FamilyCheck(FormulaCheck):
    """The check of `model`, the simplest that fails, with its `values`. Both are None if none of the `tried` fails."""

    model: Model | LevyModel | None = None
    values: dict[str, object] | None = None
    tried: int = 0

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"model": self.model and self.model.to_dict(), "values": plain(self.values)}

    def __repr__(self) -> str:
        return super().__repr__() + (f"\n\nmodel = {as_python(self.model)}" if self.model else "")


def find_counterexample(
    formula: Callable[..., ArrayLike],
    model: Model | LevyModel,
    vary: Mapping[str, object],
    law: Callable[[Result], ResultLaw] | None = None,
    *,
    tries: int = 40,
    method: str | None = None,
    tol: float = 1e-7,
    max_memory: float | str | None = None,
    seed: int = 0,
) -> FamilyCheck:
    """Try a PGF or an LST on a family of models, and shrink a failure to the simplest model with round numbers.

    Unequal queues and the corners of the family come first, since equal queues hide most slips. A failure counts only
    if it is beyond the law's error and the formula's rounding, and if it stays when the parameters move a little.

    Parameters
    ----------
    formula : callable
        It gets a model of the family, and then one point as in `check_pgf`.
    model : Model or LevyModel
        What the family has in common.
    vary : dict
        For each parameter, named as in `sweep`: a list or a range, `Between`, or for the route `Orders` or `Tables`.
    law : callable, optional
        It picks the law from a result. By default that of the queue lengths, or of a Lévy model's work.
    tries : int
        The most models that are tried before one fails.
    method : {"solve", "analyze", "simulate"}, optional
        By default `analyze` where it gives the law, and else `solve`.
    tol : float
        How far the formula may be off, beside the law's error.
    max_memory : float or str, optional
        As in `solve`.
    seed : int
        For the sample of models, and for every simulation.

    Returns
    -------
    check
        Like that of `check_pgf`, with the failing `model`, its `values`, and the number of models `tried`.
        It prints that model ready to paste. Its status is "skipped" if no model could be judged.

    Raises
    ------
    ModelError
        If a parameter is unknown, a value fits no model, or `law` gives no law.

    Examples
    --------
    >>> def geometric(model, z):  # right only without a switchover
    ...     load = model.queues[0].arrival_rate
    ...     return (1 - load) / (1 - load * z)
    >>> queue = cp.Queue(arrival_rate=0.3, service=cp.Exponential(mean=1), discipline="exhaustive")
    >>> vary = {"arrival_rate": cp.Between(0.05, 0.8), "switchover": [None, cp.Deterministic(1)]}
    >>> cp.find_counterexample(geometric, cp.Model([queue]), vary).values
    {'arrival_rate': 0.5, 'switchover': Deterministic(value=1.0)}
    """
    if law is None:
        law = Result.workload if isinstance(model, LevyModel) else Result.queue_lengths
    for name, function in {"formula": formula, "law": law}.items():
        if not callable(function):
            raise ModelError(f"{name} must be a function, not {validation.shown(function)}.")
    try:
        inspect.signature(formula).bind_partial(model, 0.0)
    except TypeError:
        raise ModelError("the formula must take a model and then a point, as lambda model, z: ... does.") from None
    family = Family(model, vary, seed := validation.seed(seed))
    methods = ["analyze", "solve", "simulate"] if method in (None, "auto") else [method_for(model, method)]
    search = _CounterexampleSearch(
        family, formula, law, methods, validation.non_negative("tol", tol), memory_limit(max_memory), seed
    )
    points = _candidates(family, validation.whole("tries", tries, 1, 100_000))
    with progress_shown(), progress_within(search.stage):
        failure = next(filter(search.fails, points), None)
        return search.no_failure() if failure is None else search.counterexample(search.shrunk(failure))


def _candidates(family: Family, tries: int) -> Iterator[SearchPoint]:
    """A point that differs on every axis, corners with both ends in them, the two others, and an even spread."""
    size = len(family.axes)
    listed = [axis.places for axis in family.axes]
    sample = family.spread(max(tries, 32))
    unequal = 0.15 + 0.7 * (np.arange(1, size + 1) * (math.sqrt(5) - 1) / 2 % 1)
    alternating = np.arange(size) % 2.0
    drawn = sample.round() if size > 5 else itertools.product((0.0, 1.0), repeat=size)
    corners = sorted({tuple(corner) for corner in drawn}, key=lambda corner: (abs(np.mean(corner) - 0.5), corner))
    ends = np.array([alternating, 1 - alternating, *corners[: int(MOST_CORNERS * tries)], [0.0] * size, [1.0] * size])
    lightest = functools.cache(lambda: min(sample, key=lambda shares: family.utilisation(family.at(shares))))
    if None not in listed and math.prod(len(places or ()) for places in listed) <= tries:
        first = map(family.at, [unequal, *ends])
        yield from dict.fromkeys([*first, *itertools.product(*(places or () for places in listed))])
        return
    seen = set[SearchPoint]()
    for shares in (unequal, *ends, *sample):
        if family.utilisation(family.at(shares)) > HEAVIEST:
            shares = _lightened(family, np.array(shares), lightest())
        if (point := family.at(shares)) not in seen and len(seen) < tries:
            seen.add(point)
            yield point


def _lightened(family: Family, heavy: np.ndarray, light: np.ndarray) -> np.ndarray:
    """By bisection. If even the light point is heavy, as far as halves its room."""
    most = max(HEAVIEST, (1 + family.utilisation(family.at(light))) / 2 * (family.utilisation(family.at(light)) > 0.8))
    for _ in range(8):
        middle = (heavy + light) / 2
        heavy, light = (middle, light) if family.utilisation(family.at(middle)) > most else (heavy, middle)
    return light


@dataclasses.dataclass
class _CounterexampleSearch:
    _family: Family
    _formula: Callable[..., ArrayLike]
    _law: Callable[[Result], ResultLaw]
    _methods: list[str]
    _tol: float
    _memory: int
    _seed: int

    def __post_init__(self) -> None:
        self._checks: dict[SearchPoint, FormulaCheck] = {}
        self._name = getattr(self._formula, "__name__", "<lambda>").replace("<lambda>", "the formula")
        self._doing = "looking for a failure"

    def stage(self) -> str:
        return f"{len(self._checks):,} models, {self._doing}"

    def fails(self, point: SearchPoint) -> bool:
        """A right formula may be 0/0 where two parameters are equal, or suffer cancellation where one is tiny."""
        if (check := self._check(point)).status != "failed":
            return False
        if self._is_erratic(point, check):
            doubt = "where its own arithmetic breaks down"
        elif self._fresh_check(self._nudged(point, NUDGE)).status != "failed":
            doubt = "but not beside it"
        else:
            return True
        self._checks[point] = self._skipped(f"It fails at {self._family.in_words(point)}, {doubt}. {check.reason}")
        return False

    def _nudged(self, point: SearchPoint, step: float) -> Model | LevyModel:
        """With each varied number moved by about that share of itself, as far as the model allows."""
        family = self._family
        model, values = family.model_at(point), list(family.values(point).values())
        for i, axis in enumerate(family.axes):
            if axis.is_numeric:
                value, middle = family.number(point, i), family.number(family.at([0.6] * len(point)), i)
                move = math.copysign(
                    (abs(value) or abs(middle)) * step * (0.5 + math.sqrt(i + 2.1) % 1), middle - value
                )
                with contextlib.suppress(ModelError):
                    model = changed(family.model, family.settings, [*values[:i], value + move, *values[i + 1 :]])
                    values[i] = value + move
        return model

    def _is_erratic(self, point: SearchPoint, check: FormulaCheck) -> bool:
        """Whether the formula overflows at its worst point, or its third differences there are as large as its gap."""
        is_spread = np.size(check.worst_point) == required_arguments(self._formula) - 1 > 1
        arguments = check.worst_point if is_spread else [check.worst_point]
        try:
            with np.errstate(all="ignore"):
                values = [self._formula(self._nudged(point, k * FINE_NUDGE), *arguments) for k in range(1, 7)]
                return bool(np.abs(np.diff(np.array(values).ravel(), 3)).max() > check.gap / 5)
        except Exception as error:  # the check has reported it
            return isinstance(error, OverflowError)

    def shrunk(self, point: SearchPoint) -> SearchPoint:
        self._doing = "making a failure simpler"
        most = len(self._checks) + MOST_SHRINKS
        heaviest = max(HEAVIEST, self._family.utilisation(point))
        earlier = None
        while point != earlier:
            earlier = point
            for i, axis in enumerate(self._family.axes):
                simpler = ((*point[:i], place, *point[i + 1 :]) for place in axis.simpler(point[i]))
                light = (each for each in simpler if self._family.utilisation(each) <= heaviest)
                point = next((each for each in light if len(self._checks) < most and self.fails(each)), point)
        return point

    def counterexample(self, point: SearchPoint) -> FamilyCheck:
        check = self._checks[point]
        verdict = self._verdict(check, f"With {self._family.in_words(point)}: {check.reason}")
        return dataclasses.replace(verdict, model=self._family.model_at(point), values=self._family.values(point))

    def no_failure(self) -> FamilyCheck:
        passed = [check for check in self._checks.values() if check.passed]
        others = [check for check in self._checks.values() if not check.passed]
        reach = max((self._family.utilisation(point) for point, check in self._checks.items() if check), default=0)
        reasons = [f"It holds on {len(passed):,} models, at up to {reach:.2g} of the critical load."] * bool(passed)
        if others:
            reasons.append(f"{len(others):,} could not be judged. The first: {others[0].reason}")
        closest = max(passed, key=lambda check: check.gap / (check.allowed or 1.0), default=None)
        return self._verdict(closest or others[0], reason=" ".join(reasons))

    def _verdict(self, check: FormulaCheck, reason: str) -> FamilyCheck:
        return dataclasses.replace(FamilyCheck(**vars(check)), name=self._name, tried=len(self._checks), reason=reason)

    def _skipped(self, reason: str) -> FormulaCheck:
        return FormulaCheck(self._name, "the user's formula", "skipped", reason=reason)

    def _check(self, point: SearchPoint) -> FormulaCheck:
        if point not in self._checks:
            try:
                model = self._family.model_at(point)
            except ModelError as refusal:
                self._checks[point] = self._skipped(str(Status.of(refusal)))
            else:
                self._checks[point] = self._fresh_check(model)
            progress.info("%s", self.stage())
        return self._checks[point]

    def _fresh_check(self, model: Model | LevyModel) -> FormulaCheck:
        able = [method for method in self._methods if method in scope.methods_for(model)] or self._methods
        refusals: list[Exception] = []
        for method in able[:2]:
            if method == "simulate" and refusals:  # its intervals would hide all but gross slips
                break
            try:
                result = result_of(model, method, LAW_TOLS[method], None, self._memory, self._seed)
                return self._compared(model, self._law(result))
            except ModelError:
                raise
            except UnstableError as refusal:
                return self._skipped(str(Status.of(refusal)))
            except PollingError as refusal:
                refusals.append(refusal)
        return self._skipped(str(Status.of(refusals[0])))

    def _compared(self, model: Model | LevyModel, law: object) -> FormulaCheck:
        if not isinstance(law, ResultLaw):
            raise ModelError(f"law must give a law, such as result.waiting_time(0), not {validation.shown(law)}.")
        compare = check_pgf if isinstance(law, CountLaw | JointCountLaw) else check_lst
        check = compare(functools.partial(self._formula, model), law, self._tol)  # type: ignore[arg-type]
        return self._skipped(check.reason) if check.diagnosis == ERRATIC else check
