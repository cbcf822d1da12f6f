"""A user's formula against a law from any route."""

import cmath
import dataclasses
import inspect
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ctmc_polling.errors import ModelError, UnsupportedError
from ctmc_polling.model import checks
from ctmc_polling.studies.figures import Figures, transform_of, trial_points, typical_sizes
from ctmc_polling.studies.reports import Check, Status

RISK = 1e-6  # of a false alarm at one point, against a simulated law
COARSEST = 0.05  # a law with a larger error could pass almost anything


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FormulaCheck(Check):
    """At `worst_point` the formula gave `value` and the law `expected`."""

    worst_point: Any = None
    value: complex = math.nan
    expected: complex = math.nan
    diagnosis: str = ""
    points: int = 0  # how many were compared
    real_only: bool = False
    stepped_round: tuple[Any, ...] = ()  # the points at which the formula is 0/0


def check_pgf(formula: Callable[..., Any], law: Any, tol: float = 1e-9) -> FormulaCheck:
    """Compare a PGF with a law of queue lengths. The formula may be off by the law's error plus `tol`.

    It gets one point at a time: a number for a law of one count, and else an array, or one argument per queue.
    """
    return _Trial(formula, law, "pgf", tol).verdict()


def check_lst(formula: Callable[..., Any], law: Any, tol: float = 1e-9) -> FormulaCheck:
    """The same for the LST of a time or of workloads."""
    return _Trial(formula, law, "lst", tol).verdict()


class _NotComplexError(Exception):
    """The formula takes real numbers only."""


class _BrokenError(Exception):
    def __init__(self, point: np.ndarray, what: str) -> None:
        self.point, self.what = point, what


class _Trial:
    def __init__(self, formula: Callable[..., Any], law: Any, kind: str, tol: float) -> None:
        if not callable(formula):
            raise ModelError(f"the formula must be a function, not {checks.shown(formula)}.")
        if not hasattr(law, kind) or not (hasattr(law, "_margin") or hasattr(law, "_sample")):
            example = "queue_lengths()" if kind == "pgf" else "workload() or waiting_time(0)"
            raise ModelError(
                f"check_{kind} needs a law with .{kind}, such as a result's {example}, not {checks.shown(law)}."
            )
        self._formula, self._law, self._kind, self._tol = formula, law, kind, checks.non_negative("tol", tol)
        self._is_joint, self._sizes = hasattr(law, "_names"), typical_sizes(law)
        self._spreads_arguments = self._is_joint and len(self._sizes) == _required_arguments(formula) > 1
        self._origin = float(kind == "pgf")  # where the transform is 1
        self._stepped: list[np.ndarray] = []
        self._real_only = False

    def verdict(self) -> FormulaCheck:
        real, others = trial_points(self._kind, self._sizes, 24)
        size = len(self._sizes)
        alone = [np.where(np.arange(size) == i, real[k], self._origin) for i in range(min(size, 12)) for k in (7, 14)]
        real = np.vstack([np.full(size, self._origin), *alone, *[np.zeros(size)] * (self._kind == "pgf"), real])
        try:
            rows = self._compared(real)
            try:
                rows += self._compared(others)
            except _NotComplexError:
                self._real_only = True
                rows += self._compared(trial_points(self._kind, self._sizes, 57)[0])
        except _BrokenError as broken:
            expected = self._reference(broken.point[None]).values[0]
            reason = f"The formula {broken.what} at {self._shown(broken.point)}."
            return self._check("failed", reason, worst_point=self._given(broken.point), expected=expected.item())
        points, values, expected, allowed = map(np.array, zip(*rows, strict=True))
        gaps = np.abs(values - expected)
        worst = int(np.argmax(gaps / allowed))
        found = {
            "gap": float(gaps[worst]),
            "allowed": float(allowed[worst]),
            "worst_point": self._given(rows[worst][0]),
            "value": _simplest(values[worst]),
            "expected": _simplest(expected[worst]),
            "points": len(rows),
        }
        if gaps[worst] > allowed[worst]:
            diagnosis = self._diagnosis(points, values, expected, allowed, 1 + len(alone))
            reason = (
                f"At {self._shown(rows[worst][0])} the formula gives {found['value']:.9g}, and the law "
                f"{found['expected']:.9g}.{f' It is {diagnosis}.' if diagnosis else ''}"
            )
            return self._check("failed", reason, diagnosis=diagnosis, **found)
        if np.median(allowed) > COARSEST:
            reason = f"The law's own error, {np.median(allowed):.1e}, is too large to tell. Compute it more precisely."
            return self._check("skipped", reason, **found)
        if len(self._stepped) > 2 + len(alone) + len(rows) // 5:
            return self._check("failed", "The formula is 0/0 at too many points for them to be isolated.", **found)
        return self._check("passed", "", **found)

    def _check(self, status: Status, reason: str, **found: Any) -> FormulaCheck:
        notes = [reason] if reason else []
        if self._real_only:
            notes.append("It takes no complex numbers, so it was tried on real points only.")
        if self._stepped:
            more = f" and {len(self._stepped) - 1} more" if len(self._stepped) > 1 else ""
            notes.append(f"Stepped round a 0/0 at {self._shown(self._stepped[0])}{more}.")
        name, stepped = getattr(self._formula, "__name__", "<lambda>"), tuple(map(self._given, self._stepped))
        return FormulaCheck(
            f"the {self._kind.upper()}" if name == "<lambda>" else str(name),
            "the user's formula",
            status,
            reason=" ".join(notes),
            real_only=self._real_only,
            stepped_round=stepped,
            **found,
        )

    def _given(self, point: np.ndarray) -> Any:
        return point.copy() if self._is_joint else point.item()

    def _shown(self, point: np.ndarray) -> str:
        entries = ", ".join(f"{entry:.4g}" for entry in point[:8].tolist()) + ", ..." * (len(point) > 8)
        return f"{'z' if self._kind == 'pgf' else 's'} = {f'({entries})' if self._is_joint else entries}"

    def _reference(self, points: np.ndarray) -> Figures:
        values, margins = transform_of(self._law, self._kind, points if self._is_joint else points[:, 0], RISK)
        return Figures(values, margins + self._tol + 1e-15)

    def _value(self, point: np.ndarray) -> complex:
        """NaN for a division by zero."""
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                warnings.simplefilter("error", np.exceptions.ComplexWarning)
                given = self._formula(*point.tolist()) if self._spreads_arguments else self._formula(self._given(point))
        except (ZeroDivisionError, FloatingPointError):
            return math.nan
        except Exception as error:
            if np.iscomplexobj(point) and isinstance(error, TypeError | np.exceptions.ComplexWarning):
                raise _NotComplexError from None
            raise _BrokenError(point, f"raised {type(error).__name__}: {str(error)[:200]}") from None
        try:
            if isinstance(given, str | bytes):
                raise TypeError
            return complex(np.asarray(given).item())
        except (TypeError, ValueError):
            raise _BrokenError(point, f"gave {checks.shown(given)}, which is not one number,") from None

    def _compared(self, points: np.ndarray) -> list[tuple[np.ndarray, complex, complex, float]]:
        rows, values = [], [self._value(point) for point in points]
        for point, value, expected, allowed in zip(points, values, *self._reference(points), strict=True):
            gap = abs(value - expected)
            is_sound = gap <= allowed or (cmath.isfinite(value) and not self._is_erratic(point, value, gap))
            rows.append(
                (point, value, expected, allowed) if is_sound else self._beside(point, value, expected, allowed)
            )
        return rows

    def _inward(self, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Points at these relative distances, in a direction that no formula favours."""
        direction = 0.5 + np.sqrt(np.arange(2.0, 2 + len(point)) + 0.1) % 1
        if self._kind == "lst":
            return point + np.outer(steps, direction * (np.abs(point) + 1 / self._sizes))
        reach = np.maximum(np.abs(1 - point), 1 / np.maximum(self._sizes, 1))
        return point + np.outer(steps, direction * reach * (0.31 - point))

    def _is_erratic(self, point: np.ndarray, value: complex, gap: float) -> bool:
        """Whether rounding explains the gap, as it does on or very near a 0/0."""
        nearby = np.array([self._value(moved) for moved in self._inward(point, np.array([1e-13, 3e-12, 1e-11]))])
        return not np.abs(nearby - value).max() < gap / 20

    def _beside(self, point: np.ndarray, *at_point: Any) -> tuple[np.ndarray, complex, complex, float]:
        """The nearest neighbour at which the formula agrees, or else the farthest."""
        moved = self._inward(point, np.array([1e-3, 1e-2, 5e-2]))
        for row in zip(moved, map(self._value, moved), *self._reference(moved), strict=True):
            if abs(row[1] - row[2]) <= row[3]:
                break
        if not cmath.isfinite(row[1]):
            raise _BrokenError(point, "divides by zero or is not finite, also nearby,")
        if cmath.isinf(at_point[0]) and abs(row[1] - row[2]) > row[3]:
            raise _BrokenError(point, "is infinite")
        self._stepped.append(point)
        return row

    def _diagnosis(
        self, points: np.ndarray, values: np.ndarray, expected: np.ndarray, allowed: np.ndarray, alone: int
    ) -> str:
        """The first `alone` points are the origin, and then those that leave it in one coordinate."""
        wrong = np.abs(values - expected) > allowed
        weights = np.abs(expected / allowed) ** 2
        factor = (values * expected.conj() / allowed**2).sum() / weights.sum()
        if wrong.mean() > 0.25 and abs(factor) > 1e-12 and (np.abs(values / factor - expected) <= 2 * allowed).all():
            return f"not normalised, but off by a constant factor of {_simplest(factor):.7g}"
        if order := self._swap(points, values):
            return f"right with its arguments swapped: it reads the queues in the order {order}"
        near = (
            points[:1].real
            if (points[0] == self._origin).all()
            else self._inward(0 * points[0].real + self._origin, np.array([1e-5]))
        )
        value, (one, margin) = self._value(near[0]), self._reference(near)
        if abs(value - one[0]) > margin[0] + 1e-3 * (near != self._origin).any():
            return f"not normalised: it tends to {_simplest(value):.5g} where it must be 1"
        if not wrong[~points.imag.any(axis=1)].any():
            return "right at real points only, so it takes a wrong branch or drops an imaginary part"
        if 1 < len(self._sizes) <= 12 and not wrong[:alone].any():
            return "a transform with the right marginals but wrong dependence"
        return ""

    def _swap(self, points: np.ndarray, values: np.ndarray) -> list[int]:
        size = len(self._sizes)
        orders = list(itertools.permutations(range(size)))[1:] if size <= 4 else [tuple(range(size))[::-1]]
        for order in orders:
            try:
                expected, allowed = self._reference(points[:, np.argsort(order)])
            except UnsupportedError:
                break
            if (np.abs(values - expected) <= allowed).all():
                return list(order)
        return []


def _required_arguments(formula: Callable[..., Any]) -> int:
    try:
        parameters = inspect.signature(formula).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)


def _simplest(value: complex) -> complex:
    value = complex(value)
    return value.real if abs(value.imag) <= 1e-14 * abs(value.real) else value
