"""The laws that are built from exponential phases."""

import math
from dataclasses import dataclass

import numpy as np

from ctmc_polling.errors import ModelError
from ctmc_polling.model import rounding
from ctmc_polling.model.distributions.base import MOST_PHASES, ROW_ROUNDING, ImpliedMean, Law, Phases, bare_number
from ctmc_polling.runtime import validation


def _erlang_phases(stages: int, rate: float, skip_first: float = 0.0) -> Phases:
    initial = np.zeros(stages)
    exits = np.zeros(stages)
    initial[min(1, stages - 1)] = skip_first
    initial[0] = 1 - skip_first
    exits[-1] = rate
    return Phases(initial, np.diag(np.full(stages - 1, rate), 1), exits)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Exponential(Law, kind="exponential"):
    """An exponential time, given by exactly one of `rate` and `mean`.

    Parameters
    ----------
    *bare
        Refused: a bare number could be either.
    rate, mean : float
        Positive. Give one, by keyword.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> cp.Exponential(rate=4).moment(1)
    0.25
    """

    rate: float = math.nan
    mean: float = math.nan
    _given = "rate"

    def __init__(self, *bare: object, rate: float | None = None, mean: float | None = None) -> None:
        if bare:
            raise bare_number(bare[0])
        if (rate is None) == (mean is None):
            found = "neither" if rate is None else "both"
            raise ModelError(f"give exactly one of 'rate' and 'mean'; found {found}.")
        if mean is None:
            rate = validation.positive("rate", rate)
            self.store(rate=rate, mean=1 / rate, _given="rate")
        else:
            mean = validation.positive("mean", mean)
            self.store(rate=1 / mean, mean=mean, _given="mean")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Exponential) and self.rate == other.rate

    def __hash__(self) -> int:
        return hash(self.rate)

    def __repr__(self) -> str:
        return f"Exponential({self._given}={getattr(self, self._given)!r})"

    def arguments(self) -> dict[str, object]:
        return {self._given: getattr(self, self._given)}

    def phases(self) -> Phases:
        return _erlang_phases(1, self.rate)

    def _moment(self, order: int) -> float:
        return math.prod((k / self.rate for k in range(1, order + 1)), start=1.0)


@dataclass(frozen=True)
class Erlang(Law, kind="erlang"):
    """The sum of `stages` equal exponential times, with overall mean `mean`.

    Parameters
    ----------
    stages : int
        From 1 to 500.
    mean : float
        Of the whole sum.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> cp.Erlang(stages=4, mean=2).variance()
    1.0
    """

    stages: int
    mean: float

    def __post_init__(self) -> None:
        self.store(
            stages=validation.whole("stages", self.stages, 1, MOST_PHASES),
            mean=validation.positive("mean", self.mean),
        )

    def phases(self) -> Phases:
        return _erlang_phases(self.stages, self.stages / self.mean)


@dataclass(frozen=True)
class Hyperexponential(ImpliedMean, kind="hyperexponential"):
    """With probability `probabilities[j]`, an exponential time with rate `rates[j]`.

    Parameters
    ----------
    probabilities : list of float
        They sum to 1.
    rates : list of float
        One for each probability.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> cp.Hyperexponential([0.5, 0.5], [1, 0.25]).mean()
    2.5
    """

    probabilities: validation.Vector
    rates: validation.Vector

    def __post_init__(self) -> None:
        self.store(
            probabilities=rounding.distribution("probabilities", self.probabilities, MOST_PHASES),
            rates=validation.rates("rates", self.rates, MOST_PHASES),
        )
        if len(self.rates) != len(self.probabilities):
            raise ModelError(
                f"there are {len(self.probabilities)} probabilities but {len(self.rates)} rates. "
                "Give one rate for each."
            )
        for j, rate in enumerate(self.rates):
            validation.positive(f"rates[{j}]", rate)

    def phases(self) -> Phases:
        size = len(self.rates)
        initial = np.array(self.probabilities)
        return Phases(initial / initial.sum(), np.zeros((size, size)), np.array(self.rates))


@dataclass(frozen=True)
class PhaseType(ImpliedMean, kind="phase-type"):
    """The time until a chain with the sub-generator `generator`, started by `initial`, is absorbed.

    Parameters
    ----------
    initial : list of float
        The probability of starting in each phase.
    generator : matrix
        Its rows sum to minus the exit rates.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> cp.PhaseType([1, 0], [[-2, 2], [0, -1]]).mean()
    1.5
    """

    initial: validation.Vector
    generator: validation.Matrix

    def __post_init__(self) -> None:
        self.store(
            initial=rounding.distribution("initial", self.initial, MOST_PHASES),
            generator=rounding.sub_generator("generator", self.generator, MOST_PHASES),
        )
        if len(self.initial) != len(self.generator):
            raise ModelError(
                f"initial has {len(self.initial)} entries but generator has {len(self.generator)} rows. "
                "Give one entry for each phase."
            )
        phases = self.phases()
        can_end = phases.exits > 0
        for _ in self.initial:
            can_end |= (phases.moves[:, can_end] > 0).any(axis=1)
        if not can_end.all():
            raise ModelError(
                f"generator never ends from phase {np.argmin(can_end)}. "
                "Every phase must lead to a row that sums to less than 0."
            )

    def phases(self) -> Phases:
        moves = np.array(self.generator)
        initial = np.array(self.initial)
        exits = -np.array([math.fsum(row) for row in self.generator])
        exits[exits < ROW_ROUNDING * np.abs(moves.diagonal())] = 0
        np.fill_diagonal(moves, 0)
        return Phases(initial / initial.sum(), moves, exits)


@dataclass(frozen=True)
class TwoMoment(Law, kind="two-moment"):
    """A phase-type law with this mean and squared coefficient of variation.

    Below scv = 1 it mixes Erlang laws of k − 1 and k stages with one rate, k = ceil(1 / scv).
    Above, it is the hyperexponential law of two branches with balanced means.

    Parameters
    ----------
    mean : float
        Positive.
    scv : float
        The variance over the square of the mean.

    Raises
    ------
    ModelError
        If a parameter breaks its rule. The message names it.

    Examples
    --------
    >>> round(cp.TwoMoment(mean=2, scv=0.3).variance(), 9)
    1.2
    """

    mean: float
    scv: float

    def __post_init__(self) -> None:
        self.store(mean=validation.positive("mean", self.mean), scv=validation.positive("scv", self.scv))
        if self.scv < 1 / MOST_PHASES:
            raise ModelError(
                f"scv = {self.scv:g} needs more than {MOST_PHASES} phases. Use {1 / MOST_PHASES:g} or more."
            )

    def phases(self) -> Phases:
        scv = self.scv
        if scv > 1:
            rare = 1 / ((scv + 1) * (1 + math.sqrt((scv - 1) / (scv + 1))))
            initial = np.array([1 - rare, rare])
            return Phases(initial, np.zeros((2, 2)), 2 * initial / self.mean)
        k = math.ceil(1 / scv - 1e-12)
        shorter = (k * scv - math.sqrt(max(k * (1 + scv - k * scv), 0))) / (1 + scv)
        shorter = shorter if shorter > 1e-12 and k > 1 else 0.0
        return _erlang_phases(k, (k - shorter) / self.mean, shorter)
