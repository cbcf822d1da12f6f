"""The best numbers in the intervals while all else stays, by SciPy's SLSQP or COBYQA."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize

from ctmc_polling.runtime.settings import own_warnings
from ctmc_polling.searches.boundaries import FallingLine
from ctmc_polling.searches.cache import HEAVY, EvaluationCache
from ctmc_polling.searches.family import SCREENED, SearchPoint
from ctmc_polling.searches.objective import Evaluation, breach_of

# COBYQA's first and last trust radius, as shares of an interval.
ROUGH_RADII = 0.15, 1e-2
FINE_RADII = 0.02, 1e-5
NOISY_SHRINKAGE = 4  # from the first radius to the last; common random numbers still tell such steps apart
MOST_ROUNDS = 4  # a fine run that ends far from its start, or has gained much, is repeated
SOLVES_PER_INTERVAL = 60  # in one run
MOST_APPROACHES = 20  # steps of Brent's method towards a limit
SAMPLES_PER_INTERVAL = 3  # starting points, of which the best is taken
ROOM_SHRINKAGE = 6  # how much nearer to the critical load than the best point another may lie, and still be solved


class _NoSlopesError(Exception):
    pass


class Section:
    """The points that differ from `point` only in the intervals. Its coordinates are their shares."""

    def __init__(self, cache: EvaluationCache, point: SearchPoint) -> None:
        self._cache = cache
        self._family = cache.family
        self._point = point
        # A share does not always give its number back to the last bit.
        self._points: dict[bytes, SearchPoint] = {}

    def rough(self, starts: Sequence[SearchPoint], is_first: bool) -> Evaluation:
        """The best point by loose solves, from `starts`, and from a sample too if `is_first` or none is feasible."""
        shares = [self._shares(start) for start in starts]
        best = self._best_of(shares)
        if (is_first or not best.is_feasible) and not self._has_line_from(best):
            size = len(self._family.intervals)
            sample = self._family.spread(SAMPLES_PER_INTERVAL * size + 2)[:, list(self._family.intervals)]
            # A line needs just one feasible point, and the lightest cost least.
            for x in sorted(sample, key=lambda x: self._family.utilisation(self._at(x))) if self._cache.is_line else ():
                if self._has_line_from(best := self._best_of([x])):
                    break
            else:
                best = self._best_of([*shares, *sample])
        if not best.is_solved:
            best = self._best_of([lightest := self._lightest(shares)], 1.0)
            if not best.is_solved:  # it may be an end at which nobody comes
                best = self._best_of([lightest + (0.5 - lightest) / 10**power for power in range(1, 8)])
        if self._has_line_from(best):
            return self._along_line([self._cache.loose]) or best
        return self._improved(best, self._cache.loose, ROUGH_RADII) if best.is_solved else best

    def fine(self, start: Evaluation) -> Evaluation:
        """The best point near `start`, at the user's tolerance."""
        if self._has_line_from(start) and (found := self._along_line(self._cache.tols)):
            return found
        best = self._cache.tried([start.point], self._cache.tol)[0]
        for _ in range(MOST_ROUNDS if best.is_solved else 0):
            earlier, best = best, self._improved(best, self._cache.tol, FINE_RADII)
            is_near = np.abs(self._shares(best.point) - self._shares(earlier.point)).max() < FINE_RADII[0]
            if is_near or (best.is_simulated and not best.beats(earlier)):
                break
        return best

    def confirmed(self, start: Evaluation) -> Evaluation:
        """`start` by fresh random numbers or, if it then misses a limit, the next best point that does not."""
        cache = self._cache
        if self._has_line_from(start):
            self._along_line(cache.tols[:-1])
            if found := self._along_line([cache.tol], is_fresh=True):
                return found
        best = (
            cache.afresh(start.point) if cache.is_unconfirmed(cache.trials[start.point]) else cache.trials[start.point]
        )
        while not best.is_feasible and (others := [each for each in self._trials() if each.is_feasible]):
            best = min(others, key=lambda trial: trial.rank)
            best = cache.afresh(best.point) if cache.is_unconfirmed(best) else best
        return best

    def _has_line_from(self, start: Evaluation) -> bool:
        return start.is_feasible and self._cache.is_line and self._cache.is_noisy

    def _along_line(self, tols: Sequence[float], is_fresh: bool = False) -> Evaluation | None:
        """The cheapest point within the limits, to each of these tolerances in turn."""
        cache, cost = self._cache, self._cache.objective.known_cost
        rises = cost(self._at(np.ones(1))) > cost(self._at(np.zeros(1)))

        def turned(place: float) -> float:
            return 1 - place if rises else place

        def at(place: float) -> SearchPoint:
            return self._at(np.array([turned(place)]))

        def run(tol: float, place: float) -> Evaluation:
            return cache.afresh(at(place)) if is_fresh else cache.tried([at(place)], tol)[0]

        def counts(tol: float, trial: Evaluation) -> bool:
            return trial.tol <= tol and not (is_fresh and cache.is_unconfirmed(trial))

        known = {turned(self._shares(trial.point)[0]): trial for trial in self._trials()}
        line = FallingLine(known, lambda place: cost(at(place)), lambda place: 1 - self._family.utilisation(at(place)))
        found = [line.last_within(tol, functools.partial(run, tol), functools.partial(counts, tol)) for tol in tols]
        return found[-1] if found else None

    def _trials(self) -> list[Evaluation]:
        return [trial for trial in self._cache.trials.values() if self._holds(trial.point)]

    def _shares(self, point: SearchPoint) -> np.ndarray:
        shares = np.array([axis.share(point[i]) for i, axis in self._family.intervals.items()])
        own = tuple(point[i] if i in self._family.intervals else place for i, place in enumerate(self._point))
        self._points.setdefault(shares.tobytes(), own)
        return shares

    def _at(self, shares: np.ndarray) -> SearchPoint:
        places = {i: axis.at(share) for (i, axis), share in zip(self._family.intervals.items(), shares, strict=True)}
        return self._points.get(shares.tobytes()) or tuple(places.get(i, own) for i, own in enumerate(self._point))

    def _holds(self, point: SearchPoint) -> bool:
        return all(i in self._family.intervals or place == point[i] for i, place in enumerate(self._point))

    def _best_of(self, shares: Sequence[np.ndarray], heaviest: float = HEAVY) -> Evaluation:
        points = list(map(self._at, shares))
        light = [point for point in points if not heaviest < self._family.utilisation(point) < 1]
        found = self._cache.tried(light) or [self._cache.objective.unsolved(points[0], self._cache.loose)]
        return min(found, key=lambda trial: trial.rank)

    def _lightest(self, shares: Sequence[np.ndarray]) -> np.ndarray:
        """As far from the critical load as can be. Of equally light points the first, so a valid one if any."""

        def weight(x: np.ndarray) -> float:
            return math.log1p(min(self._family.utilisation(self._at(x)), 1e30))

        start = min([*shares, *self._family.spread(SCREENED // 2)[:, list(self._family.intervals)]], key=weight)
        if weight(start) < math.log1p(HEAVY):
            return start
        options = {"xatol": 1e-4, "fatol": 1e-6}
        return optimize.minimize(weight, start, method="Nelder-Mead", bounds=[(0, 1)] * len(start), options=options).x

    def _improved(self, start: Evaluation, tol: float, radii: tuple[float, float]) -> Evaluation:
        """The optimiser's last point if that is feasible and none was clearly better."""
        run = _BoundedProblem(self._cache, self._at, start, tol)
        shares = self._shares(start.point)
        end = None
        with own_warnings("ignore", RuntimeWarning):  # SLSQP tells of steps that it clips
            if self._cache.has_slopes:
                with contextlib.suppress(_NoSlopesError):
                    end = run.by_slopes(shares)
            if end is None:
                end = run.without_slopes(self._shares(run.best.point), radii)
        last = run.trial(end)
        # An optimiser ends on either side of a limit, or short of it.
        tempting = list(filter(run.is_tempting, self._trials()))
        if run.best.is_feasible and tempting:
            inside = self._shares(run.best.point)
            outside = min((self._shares(each.point) for each in tempting), key=lambda x: np.abs(x - inside).sum())
            run.approach_limit(inside, outside)
        return run.best if run.best.beats(last) or run.best.is_feasible > last.is_feasible else last


class _BoundedProblem:
    """The cost and the limits as an optimiser sees them: bounded, so that an unstable point is just a bad one."""

    def __init__(
        self, cache: EvaluationCache, at: Callable[[np.ndarray], SearchPoint], start: Evaluation, tol: float
    ) -> None:
        self._cache = cache
        self._objective = cache.objective
        self._at = at
        self._tol = tol
        self.best = start
        self._origin = start.cost.value if math.isfinite(start.cost.value) else 0.0
        self._scale = abs(self._origin) or 1.0
        self._noise = max(min(start.cost.error / self._scale, tol), 1e-12)
        self._margin = min(tol, 1e-4) / 10  # inside the limits
        self._wants_slopes = False

    def trial(self, shares: np.ndarray) -> Evaluation:
        cache = self._cache
        point = self._at(np.clip(shares, 0, 1))
        room, usual = (1 - cache.family.utilisation(each) for each in (point, self.best.point))
        is_solving = cache.probe.method != "analyze" and (cache.probe.columns or cache.probe.function)
        if is_solving and 0 < room < min(usual / ROOM_SHRINKAGE, 1 - HEAVY) and point not in cache.trials:
            return self._objective.unsolved(point, self._tol)
        trial = cache.with_slopes(point, self._tol) if self._wants_slopes else cache.tried([point], self._tol)[0]
        self.best = min(self.best, trial, key=lambda each: each.rank)
        return trial

    def is_tempting(self, trial: Evaluation) -> bool:
        """Whether it is infeasible, and costs less than the best."""
        cost = trial.cost.value if trial.is_solved else self._objective.known_cost(trial.point)
        return not trial.is_feasible and cost < self.best.cost.value

    def approach_limit(self, inside: np.ndarray, outside: np.ndarray) -> None:
        """By Brent's method, until the slack is about the tolerance, or a simulation's error."""

        def excess(share: float) -> float:
            trial = self.trial(inside + share * (outside - inside) if share < 1 else outside)
            slack = max(self._tol, trial.breach.error * trial.is_simulated)
            return 0.0 if -slack <= trial.breach.high <= 0 else min(trial.breach.high, 1.0) + slack / 2

        if excess(0) < 0 < excess(1):
            optimize.brentq(excess, 0, 1, xtol=1e-12, maxiter=MOST_APPROACHES, disp=False)

    def by_slopes(self, start: np.ndarray) -> np.ndarray | None:
        """None if it fails, as it may beside an unstable region."""
        self._wants_slopes = True
        limits = {"type": "ineq", "fun": self._slack, "jac": self._slack_slopes}
        try:
            found = optimize.minimize(
                self._cost,
                start,
                method="SLSQP",
                jac=self._cost_slopes,
                bounds=[(0, 1)] * len(start),
                constraints=[limits] if self._objective.limits else [],
                options={"ftol": self._tol / 30, "maxiter": 15 + 5 * len(start)},
            )
        finally:
            self._wants_slopes = False
        return found.x if found.success and self.trial(found.x).is_solved else None

    def without_slopes(self, start: np.ndarray, radii: tuple[float, float]) -> np.ndarray:
        first, last = radii
        if self.best.is_simulated:  # beside an optimum, a step that is shorter than the root of the noise shows nothing
            blur = min(math.sqrt(max(self._noise, self.best.breach.error)), ROUGH_RADII[0])
            first, last = max(first, blur), max(last, blur / NOISY_SHRINKAGE)
        last = min(max(last, self._noise / 10), first / 2)
        return optimize.minimize(
            self._cost,
            start,
            method="COBYQA",
            bounds=[(0, 1)] * len(start),
            constraints=[optimize.NonlinearConstraint(self._slack, 0, np.inf)] if self._objective.limits else [],
            options={"initial_tr_radius": first, "final_tr_radius": last, "maxfev": SOLVES_PER_INTERVAL * len(start)},
        ).x

    def _cost(self, shares: np.ndarray) -> float:
        trial = self.trial(shares)
        if not trial.is_solved:
            return 1 + math.tanh(trial.breach.value - 3) / 2
        return 1.0 if trial.cost.value == math.inf else _squeezed((trial.cost.value - self._origin) / self._scale)

    def _slack(self, shares: np.ndarray) -> np.ndarray:
        trial = self.trial(shares)
        if not trial.is_solved:
            return np.full(len(self._objective.limits), -self._cost(shares))
        breaches = [breach_of(trial.figures[name].high, most) for name, most in self._objective.limits.items()]
        return -np.array(breaches) - self._margin

    def _slopes(self, shares: np.ndarray) -> tuple[Evaluation, dict[str, np.ndarray]]:
        trial = self.trial(shares)
        if trial.slopes is None:
            raise _NoSlopesError
        return trial, dict(zip(self._objective.names, trial.slopes, strict=True))

    def _cost_slopes(self, shares: np.ndarray) -> np.ndarray:
        trial, slopes = self._slopes(shares)
        excess = max((trial.cost.value - self._origin) / self._scale, 0.0)
        total = sum(weight * slopes[name] for name, weight in self._objective.weights.items())
        return np.asarray(total / self._scale / (1 + excess) ** 2)

    def _slack_slopes(self, shares: np.ndarray) -> np.ndarray:
        trial, slopes = self._slopes(shares)
        rows = []
        for name, most in self._objective.limits.items():
            value = trial.figures[name].value
            size = abs(value) + (abs(most) or 1.0)
            rows.append(-slopes[name] * (size - (value - most) * np.sign(value)) / size**2)
        return np.array(rows)


def _squeezed(excess: float) -> float:
    return excess / (1 + max(excess, 0.0))
