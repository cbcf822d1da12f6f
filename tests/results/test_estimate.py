"""An estimate is a number or an array to every other library, and its errors are right or gone."""

import copy
import csv
import io
import json
import math
import pickle
import statistics
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import ctmc_polling as cp
from ctmc_polling.results import targets
from ctmc_polling.results.estimate import between, estimated, stacked, with_error
from tests.support.models import pair, queue

VALUES, ERRORS = np.array([[3.0, 0.0, 0.0], [1.0, 2.0, 0.0]]), np.array([[1, 2, 3], [4, 5, 6]]) / 64
MAKERS = {
    "with_error": lambda values, errors: with_error(values, errors),
    "between": lambda values, errors: between(values, values - errors, values + errors, "confidence"),
    "stacked": lambda values, errors: stacked(list(with_error(values, errors))),
    "column by column": lambda values, errors: with_error(np.asfortranarray(values), np.asfortranarray(errors)),
}


@pytest.fixture(params=MAKERS)
def array(request):
    values, errors = VALUES.copy(), ERRORS.copy()
    made = MAKERS[request.param](values, errors)
    values += 1
    errors += 1
    return made


def assert_has(figure, values=VALUES, errors=ERRORS):
    found = [np.asarray(figure), figure.error, figure.low, figure.high]
    np.testing.assert_array_equal(found, [values, errors, values - errors, values + errors], strict=True)


def test_what_an_estimate_hands_out_is_the_callers_own(array):
    for part in (array.error, array.low, array.high, *array.interval(0.5), array[0].error, array.T.low):
        part /= 7
    assert_has(array)


@pytest.mark.parametrize(
    "change",
    [
        copy.copy,
        copy.deepcopy,
        np.ravel,
        np.transpose,
        np.diagonal,
        lambda a: pickle.loads(pickle.dumps(a.T, 5)).ravel("K"),
        lambda a: pickle.loads(pickle.dumps(a[0, 1])),
        lambda a: a.T.flatten("A"),
        lambda a: a[::-1, None, 1:].squeeze().swapaxes(0, 1).reshape(4),
        lambda a: a[VALUES == 0],
        lambda a: a[:0],
        lambda a: list(a)[1][2],
        lambda a: np.take(a, [5, 7], mode="wrap"),
    ],
)
def test_errors_follow_their_entries(array, change):
    assert_has(change(array), change(VALUES), change(ERRORS))


def test_an_index_may_be_changed_afterwards(array):
    index, shape = np.array([0, 1]), [3, 2]
    picked, taken, reshaped = array[0][index], array.take(index), array.reshape(shape)
    index[:] = 2
    shape.reverse()
    assert_has(picked, VALUES[0, :2], ERRORS[0, :2])
    assert_has(taken, VALUES[0, :2], ERRORS[0, :2])
    assert_has(reshaped, VALUES.reshape(3, 2), ERRORS.reshape(3, 2))


def test_an_output_gets_the_values(array):
    first, second = np.empty((2, 2))
    assert np.take(array, [0, 4], out=first) is first
    array.take([0, 4], None, second)
    assert first.tolist() == second.tolist() == [3, 2]
    assert_has(array)


@pytest.mark.parametrize(
    "write",
    [
        lambda a: a.__imul__(100),
        lambda a: np.multiply(a, 100, out=a),
        lambda a: a[0, 1:].__imul__(100),
        lambda a: a.__setitem__((0, 2), a[1, 2]),
        lambda a: a.T.__setitem__(..., 100 * a.T),
        lambda a: a.sort(),
        lambda a: a.fill(9),
        lambda a: np.copyto(np.asarray(a), 9),
        lambda a: np.take(np.ones(3), [0, 1, 2], out=a[0]),
    ],
)
def test_an_array_can_be_written_to_and_then_has_no_stale_error(array, write):
    view, kept, single, plain = array[0], array.copy(), array[0, 2], VALUES.copy()
    write(array)
    write(plain)
    np.testing.assert_array_equal(array, plain)
    for stale in (array, view, array[0, 2], view[2], array.copy(), pickle.loads(pickle.dumps(array))):
        assert not hasattr(stale, "error")
        assert not hasattr(stale, "low")
    assert repr(array) == repr(plain)
    assert_has(kept)
    assert_has(single, VALUES[0, 2], ERRORS[0, 2])


def test_what_numpy_derives_has_no_errors(array):
    for derived in (array.view(), np.roll(array, 1), array.cumsum(), np.zeros_like(array), array.round(), -array):
        derived[0] = 1
        derived += 1
        assert not hasattr(derived, "error")
        assert not hasattr(derived[0], "error")
        assert str(derived) == str(np.asarray(derived))


def test_a_stack_keeps_the_errors_of_parts_that_change_later():
    parts = [with_error(values, errors) for values, errors in zip(VALUES, ERRORS, strict=True)]
    whole = stacked(parts)
    parts.pop().fill(9)
    assert_has(whole)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        cp.solve,
        cp.analyze,
        lambda model: cp.solve(model, 1e-3, solver="tensor"),
        lambda model: cp.simulate(model, 1, precision=0.1),
    ],
)
def test_writing_to_an_answer_leaves_the_next_one_alone(method):
    result = method(pair("gated"))
    lengths, work, wait = result.queue_lengths(), result.workload(), result.waiting_time(0)
    questions = [lengths.mean, lengths.cov, lengths.corr, work.mean, lambda: lengths.to_array((2, 2))]
    for ask in [*questions, lambda: wait.icdf([0.5, 0.9]), lambda: result.summary().columns["mean_wait"]]:
        first = ask()
        before = [first.tolist(), first.error.tolist(), first.low.tolist()]
        for part in (first.error, first.low, first):
            part *= 2
        again = ask()
        assert [again.tolist(), again.error.tolist(), again.low.tolist()] == before


def in_csv(number):
    csv.writer(text := io.StringIO()).writerow([number])
    return text.getvalue()


def through_a_file(number):
    np.save(file := io.BytesIO(), number)
    return np.load(io.BytesIO(file.getvalue()), allow_pickle=False)


ANY_USE = [
    lambda x: (x.item(), x.tolist(), x.round(1), x.conj(), x.sum(), x.astype(complex), x.real, x.imag, x.copy()),
    lambda x: (x.dtype, x.shape, x.ndim, x.size, x[()], x[..., None].tolist(), np.iterable(x), np.isscalar(x)),
    lambda x: (np.mean(x), np.round(x, 1), np.array([x, x]).dtype, np.full(2, x).tolist(), np.ravel(x).tolist()),
    lambda x: (str(x), f"{x}", f"{x:.2f}", f"{x:>20}", in_csv(x)),
    lambda x: (hash(x), {x: 1}[complex(x)], copy.copy(x), copy.deepcopy(x), pickle.loads(pickle.dumps(x))),
    lambda x: (through_a_file(x).item(), pd.Series([x, x]).dtype, pd.DataFrame({"a": x, "b": [1, 2]}).to_csv()),
    lambda x: (x == pytest.approx(x), [x] == pytest.approx([x]), pytest.approx(x) == 7, isinstance(x, float)),
]
REAL_USE = [
    lambda x: [f([x, x, 1.0]) for f in (statistics.mean, statistics.median, statistics.variance, statistics.stdev)],
    lambda x: (str(statistics.mean([x, x])), Fraction(x), Decimal(x), json.dumps([x]), x.is_integer(), x.clip(0, 1)),
    lambda x: Figure().subplots().errorbar([x, x], [x, x], x).lines[0].get_xydata().tolist(),
]


@pytest.mark.parametrize("kind", ["estimate", "confidence"])
@pytest.mark.parametrize(("value", "uses"), [(2.529, ANY_USE + REAL_USE), (2.529 - 0.26j, ANY_USE)])
def test_a_single_estimate_works_as_a_numpy_scalar(value, uses, kind):
    for single in (with_error(value, 0.1, kind), with_error([0, value], 0.1, kind)[1]):
        for use in uses:
            assert use(single) == use(np.array(value)[()])
        for twin in (copy.copy(single), copy.deepcopy(single), pickle.loads(pickle.dumps(single))):
            assert (twin.error, twin.kind, twin.high) == (0.1, kind, single.high)


def test_arithmetic_gives_python_numbers_and_repr_the_error(array):
    single = between(2.529, 2.457, 2.606, "confidence")
    assert repr((round(single, 2), 2 * single, single > 1)) == "(2.53, 5.058, True)"
    assert (repr(single), repr(with_error(2.529, 0.012))) == ("2.529 [2.457, 2.606]", "2.529 ± 0.012")
    assert str(stacked([single])) == "[2.529 [2.457, 2.606]]"
    assert repr(with_error(0.5 + 0.25j, 0.012)) == "(0.5+0.25j) ± 0.012"
    assert with_error([1, 2], 0.5)[1].error == pickle.loads(pickle.dumps(with_error(1, 0.5))).error == 0.5
    assert pytest.approx(array) == VALUES
    assert pytest.approx(array) != VALUES + 1
    with pytest.raises(AttributeError):
        single.kind = "bound"


def test_an_error_that_is_nan_is_infinite():
    nan, inf = math.nan, math.inf
    figure = with_error([1, 0.5, nan, inf], nan, least=0, most=1)
    np.testing.assert_array_equal(figure.error, [inf, inf, nan, 0])
    np.testing.assert_array_equal([figure.low[:3], figure.high[:3]], [[0, 0, nan], [1, 1, nan]])
    one_side = between(1, nan, 2)
    assert (one_side.low, one_side.high, one_side.error) == (-inf, 2, inf)
    for error in (None, np.array(nan)):
        lazy = estimated(1.0, lambda level: (nan, nan), "confidence", error)
        assert (lazy.interval(0.5), lazy.error) == ((-inf, inf), inf)
    point = with_error(1j, nan)
    assert (point.low, point.high, point.error) == (complex(-inf, -inf), complex(inf, inf), inf)
    assert math.isnan(between(nan, nan, nan).error)


def test_a_nan_passes_no_target():
    nan, inf = math.nan, math.inf
    assert targets.shortfall([1, nan], [2, 2]) == targets.shortfall(nan, 0) == inf
    assert targets.shortfall([1, nan, 0, nan], [2, nan, 0, inf]) == 0.5
    assert targets.shortfall([], []) == 0
    assert targets.tail_shortfall([0.5], [nan], 1e-6) == targets.tail_shortfall(0.0, nan, 1e-6) == inf
    assert targets.tail_shortfall([nan, 0], [nan, 0], 1e-6) == 0


def test_the_errors_of_a_series_are_the_callers_own():
    series = cp.perturb(cp.Model([queue(0.2, 1.0, cp.Residing(cp.Exponential(mean=0.5)))] * 2), 1e-3).mean_length(0, 2)
    before = series.coefficients.error.tolist()
    series.errors.fill(0)
    assert series.coefficients.error.tolist() == before
