"""The evaluation cache of a search: every point that it has tried, each at the tightest tolerance so far."""

import contextlib
import math
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor

import numpy as np

from ctmc_polling.errors import ModelError, TooLargeError, UnstableError
from ctmc_polling.model.advice import alternatives
from ctmc_polling.model.levy.system import LevyModel
from ctmc_polling.model.scope import require_customers
from ctmc_polling.model.stability import check_stability, require_stable
from ctmc_polling.model.varying.parameters import tangents
from ctmc_polling.results.status import OK, Status
from ctmc_polling.runtime import checkpoint, cores, progress, usable_memory
from ctmc_polling.runtime.deadline import seconds_left
from ctmc_polling.runtime.threads import MOST_THREADS
from ctmc_polling.searches.family import Family, SearchPoint
from ctmc_polling.searches.objective import Evaluation, Objective
from ctmc_polling.searches.probes import DIFFERENTIABLE, Findings, Probe
from ctmc_polling.solving import predicted_time
from ctmc_polling.sweeps.points import Row
from ctmc_polling.sweeps.workers import Workers, local_count

# The tolerances before the user's own. A chain near the critical load is large, so it begins with the first.
LOOSE = {"solve": (3e-2, 1e-3), "analyze": ()}
# Those of a simulation are a factor apart, by which all earlier runs cost an eighth of the last, up to the loosest.
RUNG, LOOSEST_RUN = 3, 0.2
HEAVY = 0.95  # the utilisation from which a point is solved at the loosest tolerance first
NEAR_CRITICAL, MOST_SECONDS_NEAR_CRITICAL = 0.99, 30.0  # a utilisation, and the time for a solve beyond it
SECONDS_ALONE = 3.0  # local workers take about so long to start, so a shorter search does without
LATENESS = 0.5  # seconds by which a worker's time limit ends after the search's, which so always comes first
SHARE_STEP = 1e-6  # for the derivatives of a model's own numbers


def _ladder(method: str, tol: float) -> list[float]:
    """The tolerances from the loosest down to the user's."""
    if method in LOOSE:
        return [*(each for each in LOOSE[method] if each > 2 * tol), tol]
    count = math.floor(math.log(LOOSEST_RUN / tol, RUNG))
    return [*(float(f"{tol * RUNG**power:.2g}") for power in range(count, 0, -1)), tol]


class EvaluationCache(contextlib.ExitStack):
    def __init__(
        self, family: Family, objective: Objective, probe: Probe, executor: Executor | None, memory: int | None
    ) -> None:
        super().__init__()
        self.family = family
        self.objective = objective
        self.probe = probe
        self.trials: dict[SearchPoint, Evaluation] = {}
        self.tol = probe.tol
        self.tols = _ladder(probe.method, probe.tol)
        self.loose = self.tols[min(len(self.tols) - 1, 1)] if probe.method == "solve" else self.tols[0]
        self._fresh_seeds = np.random.default_rng([probe.seed, 1])
        self._threads = None if executor else min(cores(), MOST_THREADS)  # for a simulation that runs alone
        self._alone = self.enter_context(Workers(executor, 1, memory))
        self._pool = self._alone if executor else self.enter_context(Workers(None, local_count(memory), memory))
        self._start = time.monotonic()

    @property
    def has_slopes(self) -> bool:
        is_plain = all(column.name in DIFFERENTIABLE for column in self.probe.columns)
        return self.probe.method == "solve" and self.probe.function is None and is_plain

    @property
    def is_noisy(self) -> bool:
        return any(trial.is_simulated for trial in self.trials.values())

    @property
    def is_line(self) -> bool:
        """Whether there is one interval, and the cost is its number. The best point then lies at a limit or an end."""
        is_known = math.isfinite(self.objective.known_cost(self.family.own))
        axes = [self.objective.parameters.get(name) for name, weight in self.objective.weights.items() if weight]
        return len(self.family.intervals) == 1 and is_known and any(i in self.family.intervals for i in axes)

    def first_tol(self, point: SearchPoint) -> float:
        return self.tols[0] if self.tols[0] != self.loose and self.family.utilisation(point) > HEAVY else self.loose

    def next_tol(self, trial: Evaluation) -> float | None:
        """The next tighter tolerance for this point, or None if it is unsolved or has reached the user's."""
        # Under "auto", a point that needs no simulation has no use for its rungs.
        tols = self.tols if trial.is_simulated or self.probe.method in LOOSE else [self.tol]
        return next((tol for tol in tols if tol < trial.tol), None) if trial.is_solved else None

    def tried(self, points: Sequence[SearchPoint], tol: float | None = None) -> list[Evaluation]:
        """The evaluations of these points, to `tol` or better. By default a loose tolerance will do."""
        wanted = {point: tol or self.first_tol(point) for point in points if tol or point not in self.trials}
        for level in sorted(set(wanted.values())):
            due = [point for point, each in wanted.items() if each == level and not self._is_known(point, level)]
            self._solve(due, self.probe._replace(tol=level))
        return [self.trials[point] for point in points]

    def afresh(self, point: SearchPoint) -> Evaluation:
        """By random numbers that have chosen nothing, at the tightest tolerance that is not refused."""
        seed = int(self._fresh_seeds.integers(2**32))
        for tol in reversed(self.tols):
            if any(row.status == OK for row in self._solve([point], self.probe._replace(tol=tol, seed=seed))):
                break
        return self.trials[point]

    def is_unconfirmed(self, trial: Evaluation) -> bool:
        """Whether its figures come from the common random numbers, on which it may have been picked for its luck."""
        return trial.seed == self.probe.seed

    def with_slopes(self, point: SearchPoint, tol: float) -> Evaluation:
        """Its `slopes` stay None where the product has no exact ones."""
        known = self.trials.get(point)
        if known and (not known.is_solved or (known.slopes is not None and known.tol <= tol)):
            return known
        moves = self._tangents(point) if self.family.utilisation(point) < 1 else None
        if not moves:
            return self.tried([point], tol)[0]
        tol = min(tol, known.tol) if known else tol
        rows = self._solve([point], self.probe._replace(tol=tol, by=tuple(moves) * bool(self.probe.columns)))
        found = [row.found.slopes for row in rows if row.found.slopes is not None]
        if self.trials[point].is_solved and (found or not self.probe.columns):
            own = [self._own_slope(point, axis) for axis in self.objective.parameters.values()]
            slopes = found[0] @ np.array(list(moves.values())) if found else []
            self.trials[point] = self.trials[point]._replace(slopes=np.array([*slopes, *own]))
        return self.trials[point]

    def stage(self) -> str:
        costs = [trial.cost.value for trial in self.trials.values() if trial.is_feasible]
        best = f"the least cost so far is {min(costs):.5g}" if costs else "none within the limits yet"
        return f"{len(self.trials):,} points, {best}"

    def _is_known(self, point: SearchPoint, tol: float) -> bool:
        known = self.trials.get(point)
        return known is not None and (known.tol <= tol or not known.is_solved)

    def _solve(self, points: Iterable[SearchPoint], probe: Probe) -> list[Row[Findings]]:
        left = []
        for point in points:
            checkpoint()
            try:
                require_stable(model := self.family.model_at(point))
                if not (probe.columns or probe.function) and (
                    isinstance(model, LevyModel) or check_stability(model).proven
                ):
                    self._keep(point, probe._replace(tol=0.0), Row(Findings()))  # only its parameters matter
                    continue
                self._refuse_near_critical(point, probe.tol)
                left.append(point)
            except (ModelError, UnstableError, TooLargeError) as refusal:
                self._keep(point, probe, Row(Findings(), Status.of(refusal)))
        rows = []
        while left:
            is_shared = len(left) > 1 and (self._pool is self._alone or time.monotonic() > self._start + SECONDS_ALONE)
            batch, left = (left, []) if is_shared else (left[:1], left[1:])
            models = ((index, self.family.model_at(point)) for index, point in enumerate(batch))
            limited = probe._replace(
                max_time=max(seconds_left(), 0) + LATENESS,
                is_brief=probe.tol > self.tol,
                expects_a_run=probe.tol > self.tol and self.is_noisy,
                threads=None if is_shared else self._threads,
            )
            for index, (row,) in (self._pool if is_shared else self._alone).outcomes(models, limited):
                checkpoint()
                self._keep(batch[index], probe, row)
                rows.append(row)
        return rows

    def _refuse_near_critical(self, point: SearchPoint, tol: float) -> None:
        """In an interval the cost may fall all the way to the critical load, where each step takes ever longer."""
        if (
            not self.family.intervals
            or self.family.utilisation(point) < NEAR_CRITICAL
            or self.probe.method == "analyze"
        ):
            return
        model = self.family.model_at(point)
        if self.probe.method == "auto" and "analyze" in alternatives(model, None):
            return
        if (
            self.probe.method == "simulate"
            or isinstance(model, LevyModel)
            or predicted_time(model, tol, usable_memory()) > MOST_SECONDS_NEAR_CRITICAL
        ):
            raise TooLargeError(
                f"at {self.family.in_words(point)} the model is too near its critical load to be tried."
            )

    def _keep(self, point: SearchPoint, probe: Probe, row: Row[Findings]) -> None:
        known, tol = self.trials.get(point), probe.tol
        if known and known.is_solved and row.status.kind not in (OK.kind, UnstableError.__name__):
            self.trials[point] = known._replace(tol=tol)  # its looser figures stand, with their errors
        else:
            if row.method == "simulate":  # a brief run may have passed further rungs, but never stands for the last
                tol = min([tol, *(rung for rung in self.tols[:-1] if rung >= row.found.reached)])
            self.trials[point] = self.objective.trial(point, tol, row, probe.seed)
        progress.info("%s", self.stage())

    def _moved(self, point: SearchPoint, index: int) -> tuple[SearchPoint, float]:
        axis = self.family.intervals[index]
        share = axis.share(point[index])
        step = SHARE_STEP if share < 0.5 else -SHARE_STEP
        return (*point[:index], axis.at(share + step), *point[index + 1 :]), step

    def _tangents(self, point: SearchPoint) -> dict[str, np.ndarray] | None:
        moved, steps = zip(*(self._moved(point, index) for index in self.family.intervals), strict=True)
        try:
            model, *others = (require_customers(self.family.model_at(each)) for each in (point, *moved))
            return tangents(model, others, steps)
        except ModelError:
            return None

    def _own_slope(self, point: SearchPoint, axis: int) -> list[float]:
        moves = (self._moved(point, index) for index in self.family.intervals)
        return [(moved[axis] - point[axis]) / step for moved, step in moves]
