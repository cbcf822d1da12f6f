"""A user's formula against a law from any method."""

import cmath
import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctmc_polling.errors import ModelError
from ctmc_polling.inversion.functions import required_arguments
from ctmc_polling.results.laws import CountLaw, DurationLaw, JointCountLaw, JointLaw, JointWorkLaw
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.settings import own_warnings
from ctmc_polling.verification.figures import AnyLaw, Figures, transform_of, trial_points, typical_sizes
from ctmc_polling.verification.reports import Check, Verdict

RISK = 1e-6  # of a false alarm at one point, against a simulated law
COARSEST = 0.05  # a law with a larger error could pass almost anything
MOST_ROUNDING = 5e-6  # a formula whose rounding error is larger could hide a real fault
ERRATIC = "erratic there by as much as the gap, so it may be right but for rounding. Rewrite it, or raise tol"

_Row = tuple[np.ndarray, complex, complex, float]  # a point, the formula's value, the law's, and the allowed gap


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FormulaCheck(Check):
    """At `worst_point` the formula gave `value` and the law `expected`."""

    worst_point: Any = None  # a number, or an array for a joint law
    value: complex = math.nan
    expected: complex = math.nan
    diagnosis: str = ""
    points: int = 0  # how many were compared
    real_only: bool = False
    stepped_round: tuple[np.ndarray | complex, ...] = ()  # the points at which the formula is 0/0


def check_pgf(formula: Callable[..., ArrayLike], law: AnyLaw, tol: float = 1e-9) -> FormulaCheck:
    """Compare a PGF with a law of queue lengths.

    Parameters
    ----------
    formula : callable
        It gets one point at a time: a number for a law of one count, and else an array, or one argument per queue.
    law : law of a count, or joint law of the lengths
        From any method.
    tol : float
        How far the formula may be off, beside the law's error.

    Returns
    -------
    check
        With `passed`, and for a failure the `worst_point` and a `diagnosis`.

    Raises
    ------
    ModelError
        If `formula` is no function, or `law` has no PGF.

    Examples
    --------
    >>> queue = cp.Queue(arrival_rate=0.5, service=cp.Exponential(mean=1), discipline="exhaustive")
    >>> cp.check_pgf(lambda z: 1 / (2 - z), cp.solve(cp.Model([queue])).queue_lengths().total()).passed
    True
    """
    return _FormulaComparison(formula, law, "pgf", tol).verdict()


def check_lst(formula: Callable[..., ArrayLike], law: AnyLaw, tol: float = 1e-9) -> FormulaCheck:
    """Compare an LST with the law of a time or of workloads.

    Parameters
    ----------
    formula : callable
        It gets one point at a time, as in `check_pgf`.
    law : law of a time, or joint law of the work
        From any method.
    tol : float
        How far the formula may be off, beside the law's error.

    Returns
    -------
    check
        As from `check_pgf`.

    Raises
    ------
    ModelError
        If `formula` is no function, or `law` has no LST.

    Examples
    --------
    >>> queue = cp.Queue(arrival_rate=0.5, service=cp.Exponential(mean=1), discipline="exhaustive")
    >>> cp.check_lst(lambda s: 2 / (1 + 2 * s), cp.solve(cp.Model([queue])).sojourn_time(0)).diagnosis
    'not normalised, but off by a constant factor of 2'
    """
    return _FormulaComparison(formula, law, "lst", tol).verdict()


class _NotComplexError(Exception):
    """The formula takes real numbers only."""


class _BrokenError(Exception):
    def __init__(self, point: np.ndarray, what: str) -> None:
        self.point = point
        self.what = what


class _FormulaComparison:
    def __init__(self, formula: Callable[..., ArrayLike], law: AnyLaw, kind: str, tol: float) -> None:
        if not callable(formula):
            raise ModelError(f"the formula must be a function, not {validation.shown(formula)}.")
        if not isinstance(law, CountLaw | JointCountLaw if kind == "pgf" else DurationLaw | JointWorkLaw):
            example = "queue_lengths()" if kind == "pgf" else "workload() or waiting_time(0)"
            raise ModelError(
                f"check_{kind} needs a law with .{kind}, such as a result's {example}, not {validation.shown(law)}."
            )
        self._formula = formula
        self._law = law
        self.kind = kind
        self._tol = validation.non_negative("tol", tol)
        self._is_joint = isinstance(law, JointLaw)
        self._sizes = typical_sizes(law)
        self._spreads_arguments = self._is_joint and len(self._sizes) == required_arguments(formula) > 1
        self._origin = float(kind == "pgf")  # where the transform is 1
        self._stepped: list[np.ndarray] = []
        self._rounded: list[_Row] = []  # where the formula's own rounding explains the gap
        self._real_only = False
        self._trouble = ""
        self._worst_excess = 1.0

    def verdict(self) -> FormulaCheck:
        real, others = trial_points(self.kind, self._sizes, 24)
        size = len(self._sizes)
        alone = [np.where(np.arange(size) == i, real[k], self._origin) for i in range(min(size, 12)) for k in (7, 14)]
        real = np.vstack([np.full(size, self._origin), *alone, *[np.zeros(size)] * (self.kind == "pgf"), real])
        if self._is_joint and size == 1:  # the formula may be written for a number or for an array
            try:
                self._value(real[-1])
            except _BrokenError as broken:
                self._spreads_arguments = isinstance(broken.__cause__, TypeError)
        try:
            rows = self._compared(real)
            try:
                rows += self._compared(others)
            except _NotComplexError:
                self._real_only = True
                rows += self._compared(trial_points(self.kind, self._sizes, 57)[0])
        except _BrokenError as broken:
            expected = self._reference(broken.point[None]).values[0]
            reason = f"The formula {broken.what} at {self._shown(broken.point)}."
            return self._check("failed", reason, worst_point=self._given(broken.point), expected=expected.item())
        if len(self._rounded) > 0.75 * len(rows):  # too little is left that agrees by itself
            originals = {row[0].tobytes(): row for row in self._rounded}
            self._rounded = []
            rows = [originals.get(row[0].tobytes(), row) for row in rows]
        points, values, expected, allowed = map(np.array, zip(*rows, strict=True))
        gaps = np.abs(values - expected)
        worst = int(np.argmax(gaps * (allowed.min() / allowed)))
        found = {
            "gap": float(gaps[worst]),
            "allowed": float(allowed[worst]),
            "worst_point": self._given(rows[worst][0]),
            "value": _simplest(values[worst]),
            "expected": _simplest(expected[worst]),
            "points": len(rows),
        }
        if gaps[worst] > allowed[worst]:
            with np.errstate(all="ignore"):
                diagnosis = self._diagnosis(points, values, expected, allowed, real[: 1 + len(alone)])
            reason = (
                f"At {self._shown(rows[worst][0])} the formula gives {found['value']:.9g}, but should give "
                f"{found['expected']:.9g}.{f' It is {diagnosis}.' if diagnosis else ''}"
            )
            return self._check("failed", reason, diagnosis=diagnosis, **found)
        if np.median(allowed) > COARSEST:
            reason = f"The law's own error, {np.median(allowed):.1e}, is too large to tell. Compute it more precisely."
            return self._check("skipped", reason, **found)
        if len(self._stepped) > 2 + len(alone) + len(rows) // 5:
            return self._check("failed", "The formula is 0/0 at too many points for them to be isolated.", **found)
        return self._check("passed", "", **found)

    def _check(self, status: Verdict, reason: str, **found: Any) -> FormulaCheck:
        notes = [reason] if reason else []
        if self._real_only:
            notes.append("It takes no complex numbers, so it was tried on real points only.")
        if self._stepped:
            more = f" and {len(self._stepped) - 1} more" if len(self._stepped) > 1 else ""
            notes.append(f"Stepped round a 0/0 at {self._shown(self._stepped[0])}{more}.")
        if self._rounded:
            most = max(abs(value - expected) for _, value, expected, _ in self._rounded)
            count = len(self._rounded)
            notes.append(f"Its own rounding explains gaps of up to {most:.0e} at {count} point{'s' * (count > 1)}.")
        name = getattr(self._formula, "__name__", "<lambda>")
        stepped = tuple(map(self._given, self._stepped))
        return FormulaCheck(
            f"the {self.kind.upper()}" if name == "<lambda>" else str(name),
            "the user's formula",
            status,
            reason=" ".join(notes),
            real_only=self._real_only,
            stepped_round=stepped,
            **found,
        )

    def _given(self, point: np.ndarray) -> np.ndarray | complex:
        return point.copy() if self._is_joint else point.item()

    def _shown(self, point: np.ndarray) -> str:
        distance = np.abs(1 - point).max() if self.kind == "pgf" else 0
        digits = max(4, 2 - math.floor(math.log10(distance or 1)))  # so that a point near 1 is not shown as 1
        entries = ", ".join(f"{entry:.{digits}g}" for entry in point[:8].tolist()) + ", ..." * (len(point) > 8)
        return f"{'z' if self.kind == 'pgf' else 's'} = {f'({entries})' if self._is_joint else entries}"

    def _reference(self, points: np.ndarray) -> Figures:
        values, margins = transform_of(self._law, points, RISK)
        return Figures(values, margins + self._tol + 1e-15)

    def _value(self, point: np.ndarray) -> complex:
        """NaN for a division by zero, and for what `math` raises where NumPy would give one, as for 0·log 0."""
        self._trouble = "divides by zero or is not finite"
        try:
            with own_warnings("ignore"), own_warnings("error", np.exceptions.ComplexWarning), np.errstate(all="ignore"):
                given = self._formula(*point.tolist()) if self._spreads_arguments else self._formula(self._given(point))
        except (ZeroDivisionError, FloatingPointError):
            return math.nan
        except Exception as error:
            if np.iscomplexobj(point) and isinstance(error, TypeError | np.exceptions.ComplexWarning):
                raise _NotComplexError from None
            what = f"raised {type(error).__name__}: {str(error)[:200]}"
            if isinstance(error, ValueError) and str(error).startswith(("math domain", "expected a positive input")):
                self._trouble = what
                return math.nan
            raise _BrokenError(point, what) from error
        try:
            if isinstance(given, str | bytes):
                raise TypeError
            return complex(np.asarray(given).item())
        except OverflowError:
            return math.inf
        except (TypeError, ValueError):
            raise _BrokenError(point, f"gave {validation.shown(given)}, which is not one number,") from None

    def _compared(self, points: np.ndarray) -> list[_Row]:
        rows = []
        values = [self._value(point) for point in points]
        for point, value, expected, allowed in zip(points, values, *self._reference(points), strict=True):
            row = (point, value, expected, allowed)
            gap = float(np.abs(value - expected))
            # Measuring the rounding takes many calls, and cannot change the worst point once a worse one is known.
            if gap <= allowed * self._worst_excess and gap <= MOST_ROUNDING:
                rows.append(row)
            elif agreeing := self._agreeing(row):
                rows.append(agreeing)
            elif cmath.isfinite(value) and not self._is_erratic(point, value, gap):
                self._worst_excess = max(self._worst_excess, gap / float(allowed))
                rows.append(row)
            else:
                rows.append(self._beside(row))
        return rows

    def _agreeing(self, row: _Row) -> _Row | None:
        """The row if it agrees, allowed the formula's own rounding too where it needs that."""
        point, value, expected, allowed = row
        gap = float(np.abs(value - expected))
        if gap <= allowed:
            return row
        if gap <= MOST_ROUNDING and gap <= allowed + (rounding := self._rounding(point)):
            self._rounded.append(row)
            return point, value, expected, allowed + min(rounding, MOST_ROUNDING)
        return None

    def _inward(self, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Points at these relative distances, in a direction that no formula favours."""
        direction = 0.5 + np.sqrt(np.arange(2.0, 2 + len(point)) + 0.1) % 1
        if self.kind == "lst":
            return point + np.outer(steps, direction * (np.abs(point) + 1 / self._sizes))
        reach = np.maximum(np.abs(1 - point), 1 / np.maximum(self._sizes, 1))
        return point + np.outer(steps, direction * reach * (0.31 - point))

    def _near(self, point: np.ndarray, steps: ArrayLike) -> np.ndarray:
        return np.array([self._value(moved) for moved in self._inward(point, np.asarray(steps))])

    def _rounding(self, point: np.ndarray) -> float:
        """A bound on the formula's rounding here, from its scatter round a smooth curve through close points."""
        places = np.sqrt(np.arange(1, 13) * (1 + math.pi)) % 1
        values = self._near(point, 1e-4 * places)
        if not np.isfinite(values).all():
            return 0.0
        powers = np.vander(places, 4)
        with np.errstate(all="ignore"):
            return 8 * float(np.abs(values - powers @ (np.linalg.pinv(powers) @ values)).max())

    def _is_erratic(self, point: np.ndarray, value: complex, gap: float) -> bool:
        """Whether rounding explains the gap, as it does on or very near a 0/0.

        A wrong value amid neighbours that agree with each other is no such case, but a jump.
        """
        nearby = self._near(point, [1e-13, 3e-12, 1e-11])
        with np.errstate(all="ignore"):
            return not (np.abs(nearby - value).max() < gap / 20 or np.abs(nearby - nearby[0]).max() < 1e-9 < gap / 20)

    def _beside(self, at_point: _Row) -> _Row:
        """The nearest neighbour at which the formula agrees, or else the farthest."""
        point, value, _, _ = at_point
        if not cmath.isfinite(value) and not np.isfinite(self._near(point, [1e-7, 1e-6, 3e-6, 1e-5])).any():
            raise _BrokenError(point, f"{self._trouble}, also nearby,")
        moved = self._inward(point, np.array([1e-3, 1e-2, 5e-2]))
        for row in zip(moved, map(self._value, moved), *self._reference(moved), strict=True):
            if np.abs(row[1] - row[2]) <= row[3]:
                break
        if not cmath.isfinite(row[1]):
            raise _BrokenError(point, f"{self._trouble}, also nearby,")
        agreeing = self._agreeing(row)
        if cmath.isinf(value) and not agreeing:
            raise _BrokenError(point, "is infinite")
        self._stepped.append(point)
        return agreeing or row

    def _diagnosis(
        self, points: np.ndarray, values: np.ndarray, expected: np.ndarray, allowed: np.ndarray, axes: np.ndarray
    ) -> str:
        """`axes` are the first points as planned: the origin, and then those that leave it in one coordinate."""
        gaps = np.abs(values - expected)
        excess = gaps / allowed
        worst = int(excess.argmax())
        is_one = abs(values[0] - 1) <= allowed[0] and (points[0] == self._origin).all()  # perhaps as a special case
        if factor := _constant_factor(*(part[int(is_one) :] for part in (values, expected, allowed))):
            return f"{'' if is_one else 'not normalised, but '}off by a constant factor of {factor:.7g}"
        if order := self._swap(points, values, worst):
            return f"right with its arguments swapped: it reads the queues in the order {order}"
        if all(gaps[k] <= allowed[k] + self._rounding(points[k]) for k in np.flatnonzero(excess > 1)):
            return ERRATIC
        # Where the formula is 0/0 on an axis, it is asked just beside it, which may move it by a little.
        moved = (points[: len(axes)] != axes).any(axis=1)
        near = np.array(
            [self._inward(axis, np.array([1e-5 * moves]))[0] for axis, moves in zip(axes, moved, strict=True)]
        )
        right, margins = self._reference(near)
        found = np.array([self._value(point) for point in near])
        if np.abs(found[0] - right[0]) > margins[0] + 1e-3 * moved[0]:
            return (
                f"not normalised: it {'tends to' if moved[0] else 'gives'} {_simplest(found[0]):.5g} where it must be 1"
            )
        # A part counts as right only if it is clearly better, as a loose reference may just have missed its fault.
        limit = min(1, excess[worst] / 3)
        if excess[~points.imag.any(axis=1)].max() <= limit:
            return "right at real points only, so it takes a wrong branch or drops an imaginary part"
        if 1 < len(self._sizes) <= 12 and (np.abs(found - right) <= limit * margins + 1e-3 * gaps.max() * moved).all():
            return "a transform with the right marginals but wrong dependence"
        return ""

    def _swap(self, points: np.ndarray, values: np.ndarray, worst: int) -> list[int]:
        """Every order of a few queues is tried. Of more, the reverse, a shift by one and the exchanges of two."""
        size = len(self._sizes)
        places = np.arange(size)
        if size <= 4:
            orders = np.array(list(itertools.permutations(places)))[1:]
        else:
            pairs = itertools.combinations(places, 2) if size <= 12 else []
            exchanges = [np.where(places == i, j, np.where(places == j, i, places)) for i, j in pairs]
            orders = np.array([places[::-1], np.roll(places, 1), np.roll(places, -1), *exchanges])
        if not len(orders):
            return []
        expected, allowed = self._reference(points[worst][np.argsort(orders)])
        for order in orders[np.abs(values[worst] - expected) <= allowed]:
            expected, allowed = self._reference(points[:, np.argsort(order)])
            if (np.abs(values - expected) <= allowed).all():
                return order.tolist()
        return []


def _constant_factor(values: np.ndarray, expected: np.ndarray, allowed: np.ndarray) -> complex:
    """The factor that mends all values, or 0. It must explain far more than the law's error could."""
    factor = (values * expected.conj() / allowed**2).sum() / (np.abs(expected / allowed) ** 2).sum()
    if abs(factor) > 1e-12 and (np.abs(values - expected) > 5 * allowed).mean() > 0.25:
        for simpler in (float(factor.real), complex(factor)):
            if (np.abs(values / simpler - expected) <= 2 * allowed).all():
                return simpler
    return 0


def _simplest(value: complex) -> complex:
    value = complex(value)
    return value.real if abs(value.imag) <= 1e-14 * abs(value.real) else value
