"""check_pgf and check_lst: no false pass and no false alarm."""

import cmath
import functools
import json
import math

import numpy as np
import pytest

import ctmc_polling as cp
from tests.support.models import exp, pair, queue
from tests.support.printed import ERRATA, Pair


@functools.cache
def solved(model):
    return cp.solve(model, tol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ERRATA, ids=lambda formula: formula.__name__)
def test_printed_formulas_are_rejected_and_their_corrections_pass(formula):
    model, law_of = ERRATA[formula]
    is_analyzed = formula in (Pair.composed_polling_workload, Pair.extra_work, Pair.mittag_leffler)
    law = law_of(cp.analyze(model) if is_analyzed else solved(model))
    check = cp.check_pgf if hasattr(law, "pgf") else cp.check_lst
    wrong, right = (check(functools.partial(formula, Pair(model), printed), law) for printed in (True, False))
    assert wrong.status == "failed"
    assert wrong.gap > 1e3 * wrong.allowed or formula is Pair.total_work  # which is 0/0 everywhere
    assert right.passed, right


RIGHT = functools.partial(Pair(pair("gated")).lengths_by_equation_12, False)


def lengths():
    return solved(pair("gated")).queue_lengths()


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [lambda z: 1 - z[0], lambda z: (1 - z[0]) * (1 - z[1]), lambda z: z[0] * z[1] * (1 - z[1]) ** 3]
)
def test_one_part_in_a_hundred_thousand_is_found(change):
    check = cp.check_pgf(lambda z: RIGHT(z) * (1 + 1e-5 * change(z)), lengths())
    assert check.status == "failed"
    assert check.value == pytest.approx(RIGHT(check.worst_point) * (1 + 1e-5 * change(check.worst_point)), rel=1e-12)
    assert check.expected == pytest.approx(RIGHT(check.worst_point), rel=1e-8)


@pytest.mark.slow
def test_the_allowed_gap_follows_the_laws_error():
    def slightly_off(z):
        return RIGHT(z) * (1 + 1e-7 * (1 - z[0]))

    model = pair("gated")
    assert cp.check_pgf(slightly_off, cp.solve(model, tol=1e-4).queue_lengths()).passed
    assert not cp.check_pgf(slightly_off, cp.analyze(model).queue_lengths()).passed
    useless = cp.check_pgf(RIGHT, cp.solve(model, truncation=cp.Truncation(total=1)).queue_lengths())
    assert (useless.status, bool(useless)) == ("skipped", False)
    simulated = cp.simulate(model, 1).queue_lengths()
    assert cp.check_pgf(RIGHT, simulated).passed
    assert cp.check_pgf(Pair(model).polling_pgf, simulated).status == "failed"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "diagnosis"),
    [
        (lambda z: 1.02 * RIGHT(z), "constant factor of 1.02"),
        (lambda z: RIGHT(z) + 0.1 * z[0], "not normalised: "),
        (lambda z: RIGHT(z[::-1]), "arguments swapped"),
        (lambda z: lengths().pgf([z[0], 1]) * lengths().pgf([1, z[1]]), "right marginals but wrong dependence"),
        (lambda z: RIGHT(z).real, "real points only"),
    ],
)
def test_diagnoses(formula, diagnosis):
    check = cp.check_pgf(formula, lengths())
    assert diagnosis in check.diagnosis
    assert check.diagnosis in check.reason
    assert json.loads(json.dumps(check.to_dict(), allow_nan=False))["status"] == "failed"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        (lambda z: z[2], "raised IndexError"),
        (lambda z: math.nan, "not finite"),
        (lambda z: 1 / 0, "divides by zero"),
        (lambda z: None, "not one number"),
        (lambda z: z, "not one number"),
        (lambda z: RIGHT(z) if z[0].real > 0.3 else math.nan, "not finite"),
        (lambda z: RIGHT(z) if np.isrealobj(z) else math.nan, "not finite"),
        (lambda z: RIGHT(z) + 1e-5 * math.sin(1e15 * abs(z[0])), "the formula gives"),
        (lambda z: RIGHT(z) + 1e-3 / (z[0] - 1), "infinite|gives"),
    ],
)
def test_a_broken_formula_fails_with_its_reason(formula, reason):
    check = cp.check_pgf(formula, lengths())
    assert check.status == "failed"
    assert any(part in check.reason for part in reason.split("|"))


@pytest.mark.slow
def test_zero_over_zero_is_stepped_round_and_reported():
    check = cp.check_pgf(RIGHT, lengths())
    assert check.passed
    assert [point.tolist() for point in check.stepped_round] == [[1, 1]]
    assert "0/0" in check.reason


@pytest.mark.slow
@pytest.mark.parametrize(("module", "real_only"), [(math, True), (cmath, False)])
def test_a_formula_written_with_math_gets_real_points(module, real_only):
    wait = cp.analyze(cp.Model([queue(0.5, cp.Deterministic(1))])).waiting_time(0)
    for load, passes in [(0.5, True), (0.5001, False)]:
        check = cp.check_lst(lambda s: (1 - load) * s / (s - load * (1 - module.exp(-s))), wait)  # noqa: B023
        assert (check.passed, check.real_only) == (passes, real_only)
    joint = cp.check_pgf(lambda z1, z2: module.exp(module.log(RIGHT((z1, z2)))), lengths())
    assert (joint.passed, joint.real_only) == (True, real_only)


@pytest.mark.slow
def test_a_long_queue_is_tried_where_its_pgf_is_not_zero():
    law = cp.analyze(cp.Model([queue(0.5, 1.0, switchover=cp.Deterministic(2e4))])).queue_lengths("visit_start", 0)
    assert cp.check_pgf(lambda z: np.exp(1e4 * (z[0] - 1)), law).passed
    assert not cp.check_pgf(lambda z: np.exp(1.0001e4 * (z[0] - 1)), law).passed


@pytest.mark.slow
def test_the_wrong_kind_of_law_is_bad_input():
    with pytest.raises(cp.ModelError, match=r"needs a law with \.lst"):
        cp.check_lst(RIGHT, lengths())
    with pytest.raises(cp.ModelError, match="must be a function"):
        cp.check_pgf(0.5, cp.solve(cp.Model([queue(0.5, exp(1.0))])).queue_lengths())


def geometric(z):
    return 0.5 / (1 - 0.5 * z)


def single():
    return solved(cp.Model([queue(0.5, 1.0)])).queue_lengths()


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [
        lambda z: math.nan if z.real > 0.995 else geometric(z),
        lambda z: math.nan if abs(z) < 0.01 else geometric(z),
        lambda z: math.log(abs(z) - 0.01) * 0 + geometric(z),
        lambda z: 0.4 if z == 0 else geometric(z),
        lambda z: 0.0 if z == 1 else geometric(z),
        lambda z: geometric(z) + 1e-6 * math.sin(1e15 * abs(z)),
        lambda z: 10**400,
        lambda z: 1e308 * geometric(z),
    ],
)
def test_only_an_isolated_zero_over_zero_is_forgiven(formula):
    assert cp.check_pgf(formula, single().marginal(0)).status == "failed"


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [lambda z: geometric(z[0]), lambda z: math.exp(-math.log(2 - z)), lambda z: geometric(math.exp(math.log(z)))],
)
def test_a_formula_for_one_queue_may_take_a_number_or_an_array(formula):
    assert cp.check_pgf(formula, single()).passed


@pytest.mark.slow
@pytest.mark.parametrize("load", [1e-6, 0.9999])
def test_digits_that_a_right_formula_loses_raise_no_alarm(load):
    """Pollaczek and Khinchine for M/D/1, and a queue with fixed vacations."""

    def pgf(z, vacation=1.0):
        exponent = load * (1 - z)
        plain = (1 - load) * (1 - z) / (1 - z * cmath.exp(exponent))
        return plain * (1 - cmath.exp(-vacation * exponent)) / (vacation * exponent)

    model = cp.Model([queue(load, cp.Deterministic(1), switchover=cp.Deterministic(1))])
    law = cp.analyze(model).queue_lengths().marginal(0)
    check = cp.check_pgf(pgf, law)
    assert (check.passed, "own rounding" in check.reason) == (True, True), check
    assert cp.check_pgf(lambda z: pgf(z) * (1 + 1e-5 * (z != 1)), law).status == "failed"


@pytest.mark.slow
def test_a_wait_that_is_nearly_always_zero_is_tried_at_the_scale_of_the_rest():
    load = 1e-6
    wait = cp.analyze(cp.Model([queue(load, 1.0)])).waiting_time(0)
    for mean, passes in [(1.0, True), (1.5, False)]:
        assert cp.check_lst(lambda s: 1 - load + load / (1 + mean * s / (1 - load)), wait).passed == passes  # noqa: B023


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-30, 1e12])
def test_a_law_without_a_mean_is_tried_at_its_own_scale(unit):
    wait = cp.analyze(cp.Model([queue(0.3 / unit, cp.Lomax(1.5, 0.5 * unit))])).waiting_time(0)
    assert cp.check_lst(lambda s: 0.7 + 0.3 / (1 + unit * s), wait).gap > 0.01


@pytest.mark.slow
def test_diagnoses_beside_special_cases():
    def independent(z):  # 0/0 on both axes
        return lengths().pgf([z[0], 1]) * lengths().pgf([1, z[1]]) * np.prod((1 - z) / (1 - z))

    assert "wrong dependence" in cp.check_pgf(independent, lengths()).diagnosis
    check = cp.check_pgf(lambda z: 1 if z == 1 else 2 * geometric(z), single().marginal(0))
    assert check.diagnosis == "off by a constant factor of 2"


@pytest.mark.slow
def test_two_of_many_queues_swapped():
    """Without service times to speak of, each length at the first visit's start is Poisson."""
    rates = np.arange(1, 7) / 10
    queues = [queue(rate, cp.Deterministic(1e-13), "globally-gated", cp.Deterministic(0.5)) for rate in rates]
    law = cp.analyze(cp.Model(queues)).queue_lengths("visit_start", 0)
    assert cp.check_pgf(lambda z: np.exp(3 * rates @ (z - 1)), law).passed
    assert (
        "[0, 3, 2, 1, 4, 5]" in cp.check_pgf(lambda z: np.exp(3 * rates @ (z[[0, 3, 2, 1, 4, 5]] - 1)), law).diagnosis
    )
