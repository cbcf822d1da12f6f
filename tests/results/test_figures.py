"""Every figure carries an error that holds, and a question gets the truncation that it needs."""

import json
import math
import pickle

import numpy as np
import pytest
from scipy import stats

import ctmc_polling as cp
from tests.support.models import exp, pair, queue
from validation import figure_errors

EXACT = [cp.solve, cp.analyze]
ALL = [*EXACT, lambda model: cp.simulate(model, 1, time=3e5)]


def holds(figure, true, relative=math.inf):
    assert isinstance(figure, cp.Estimate)
    assert np.all((figure.low <= true) & (true <= figure.high)), (repr(figure), true)
    assert np.all(np.abs(figure - true) <= figure.error)
    assert relative == math.inf or np.all(figure.error <= relative * np.abs(true))


def mm1(load, **more):
    return cp.Model([queue(load, **more)])


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize(("load", "quantile"), [(0.5, 39), (0.9, 262)])
def test_far_quantiles_and_tails_of_mm1(method, load, quantile):
    result = method(mm1(load))
    length, sojourn = result.queue_lengths().total(), result.sojourn_time(0)
    for found in (length.icdf(1 - 1e-12), length.iccdf(1e-12)):
        assert (found, found.error) == (quantile, 0)
    counts = np.floor(np.log([1e-3, 1e-9, 2e-15]) / math.log(load)) - 1
    holds(length.ccdf(counts), load ** (counts + 1), 1e-3)
    holds(sojourn.iccdf([1e-3, 1e-12]), -np.log([1e-3, 1e-12]) / (1 - load), 1e-3)
    holds(sojourn.ccdf(34 / (1 - load)), math.exp(-34), 1e-3)
    for beyond, true in (
        (length.ccdf(5 * quantile), load ** (5 * quantile + 1)),
        (sojourn.ccdf(90 / (1 - load)), math.exp(-90)),
    ):
        holds(beyond, true)
        assert 0 < beyond.high < 1e-15


@pytest.mark.parametrize("method", EXACT)
def test_moments_of_mm1_meet_their_targets(method):
    result = method(mm1(0.7))
    length, sojourn = result.queue_lengths().marginal(0), result.sojourn_time(0)
    holds(length.mean(), 7 / 3, 1e-6)
    holds(sojourn.mean(), 1 / 0.3, 1e-6)
    holds(length.standard_deviation(), math.sqrt(0.7) / 0.3, 1e-4)
    holds(sojourn.median(), math.log(2) / 0.3, 1e-3)
    for order in range(2, 7):
        holds(length.moment(order), 0.3 * 0.7 ** np.arange(400) @ np.arange(400.0) ** order, 1e-4)
        holds(sojourn.moment(order), math.factorial(order) / 0.3**order, 1e-4)


@pytest.mark.parametrize("load", [1e-4, 1e-9])
def test_far_waits_in_light_traffic(load):
    wait, time = cp.solve(mm1(load)).waiting_time(0), math.log(load / 2e-15) / (1 - load)
    holds(wait.ccdf(time), 2e-15, 1e-3)
    holds(wait.iccdf(2e-15), time, 1e-3)


@pytest.mark.parametrize("method", EXACT)
def test_the_work_of_a_queue_that_nobody_joins_is_exactly_nothing(method):
    work = method(cp.Model([queue(0, switchover=1.0), queue(0.4)])).workload().marginal(0)
    assert (work.ccdf(0), work.iccdf(0), work.median()) == (0, 0, 0)


def test_a_heavy_tail_out_of_reach_is_refused_at_once():
    with pytest.raises(cp.ConvergenceError):
        cp.analyze(mm1(0.5, service=cp.Lomax(2.5, 1.5))).queue_lengths().total().ccdf(5e8)


def test_a_poisson_tail_has_no_decay_rate_and_is_tilted_all_the_same():
    """With instant services, a gate finds the arrivals of one fixed switchover."""
    found = cp.analyze(mm1(5.0, service=1e-14, discipline="gated", switchover=cp.Deterministic(10)))
    holds(found.queue_lengths("visit_start", 0).total().ccdf([90, 110]), stats.poisson.sf([90, 110], 50), 1e-3)


@pytest.mark.parametrize("capacity", [25, 35, 45, 300])
def test_a_loss_beside_a_queue_that_is_cut(capacity):
    """Nobody comes to the second queue while it matters, but its tail keeps the chain from being held whole."""
    idle = queue(1e-9, 1e-9, cp.KLimited(1))
    loss = cp.solve(cp.Model([queue(0.5, capacity=capacity), idle])).summary().columns["loss_probability"][0]
    true = 0.5 ** (capacity + 1) / (1 - 0.5 ** (capacity + 1))
    assert loss > 0
    assert abs(loss - true) <= loss.error + 1e-9 * true
    assert loss.error <= 1e-3 * true if true > 1e-15 else loss.high < 1e-15


@pytest.mark.slow
def test_a_rare_long_service_rules_the_variance():
    """Takács's recursion for M/G/1. The rare service adds 1e-7 to the mean length, and a third to its variance."""
    chances, means = np.array([1 - 1e-15, 1e-15]), np.array([1, 1e4])
    first, second, third = (math.factorial(k) * chances @ (0.5 * means) ** k for k in (1, 2, 3))
    mean = first + second / (2 * (1 - first))
    variance = (
        third / (3 * (1 - first))
        + (mean - first) ** 2
        + second * (3 - 2 * first) / (2 * (1 - first))
        + first * (1 - first)
    )
    solution = cp.solve(mm1(0.5, service=cp.Hyperexponential(chances, 1 / means)))
    holds(solution.queue_lengths().total().variance(), variance, 1e-4)
    assert abs(variance - 2) > 2e-4


def test_growth_leaves_the_solution_and_its_earlier_figures_alone():
    solution = cp.solve(pair(cp.KLimited(2)))
    law, states, pi = solution.queue_lengths(), solution.chain.states, solution.pi.copy()
    before = law.mean(), law.marginal(0).ccdf(2)
    assert law.marginal(0).iccdf(1e-12) > solution.chain.truncation.caps[0]
    assert (solution.chain.states, solution.pi.tolist()) == (states, pi.tolist())
    assert (law.mean().tolist(), law.marginal(0).ccdf(2)) == (before[0].tolist(), before[1])


def test_by_hand_nothing_grows_and_the_error_says_so():
    law = cp.solve(mm1(0.5), truncation=cp.Truncation([12])).queue_lengths().total()
    assert law.iccdf(1e-12).high == math.inf
    holds(law.iccdf(1e-12), 39)
    holds(law.ccdf([3, 12, 30]), 0.5 ** np.array([4, 13, 31]))
    holds(law.moment(4), 75)
    assert cp.solve(mm1(0.9), truncation=cp.Truncation([3])).waiting_time(0).variance().error == math.inf
    holds(cp.solve(mm1(0.9), truncation=cp.Truncation([150])).waiting_time(0).variance(), 99, 0.1)


def test_a_question_beyond_max_memory_is_refused_with_what_it_needs():
    law = cp.solve(pair(cp.KLimited(2)), max_memory="2 MB").queue_lengths().total()
    with pytest.raises(cp.TooLargeError, match=r"needs about .* MB.*max_memory.*error=True"):
        law.iccdf(1e-12)
    value, error = law.iccdf(1e-12, error=True)
    assert error == math.inf
    ample = cp.solve(pair(cp.KLimited(2))).queue_lengths().total()
    assert ample.iccdf(1e-6) < value
    tails, errors = law.ccdf([20, 24], error=True)
    true = ample.ccdf([20, 24])
    assert np.all(np.abs(tails - true) + true.error <= errors)
    assert np.all(errors < 1e-6)


def test_a_loaded_solution_grows_too(tmp_path):
    cp.solve(mm1(0.5)).save(tmp_path / "mm1.npz")
    for solution in (cp.load_solution(tmp_path / "mm1.npz"), pickle.loads(pickle.dumps(cp.solve(mm1(0.5))))):
        assert solution.queue_lengths().total().iccdf(1e-12) == 39


@pytest.mark.slow
@pytest.mark.parametrize(("method", "kind"), list(zip(ALL, ["estimate", "estimate", "confidence"], strict=True)))
def test_every_figure_of_every_method_is_an_estimate(method, kind):
    result = method(pair("gated"))
    lengths, work, wait = result.queue_lengths("visit_end", 1), result.workload(), result.waiting_time(0)
    count = lengths.total()
    figures = [lengths.mean(), lengths.cov(), lengths.corr(), lengths.pmf([0, 1]), lengths.pgf([0.5j, 0.2])]
    figures += [
        lengths.to_array((2, 3)),
        lengths.most_likely(1)[0][1],
        count.to_array(3),
        count.median(),
        count.pgf(0.3),
    ]
    figures += [work.corr(), work.lst([1, 2]), wait.standard_deviation(), wait.iccdf([[0.1]]), wait.lst(1 + 1j)]
    for figure in figures:
        assert isinstance(figure, cp.Estimate)
        assert figure.kind == kind
        assert np.shape(figure.error) == np.shape(figure.low) == np.shape(figure.high) == np.shape(figure)
        assert np.all(np.real(figure.low) <= np.real(figure)) & np.all(np.real(figure) <= np.real(figure.high))
        assert type(2 * figure) in (float, complex, np.ndarray)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(figure)).high, figure.high)
    for ask in (count.pmf, count.cdf, count.ccdf, count.icdf, wait.cdf, wait.ccdf, wait.icdf, wait.iccdf):
        points = [1] if ask == count.pmf else [0.3, 0.9]
        np.testing.assert_array_equal(ask(points, error=True), (ask(points), ask(points).error))
    assert isinstance(result, cp.Result)
    row = json.loads(result.summary().to_json())["queues"][0]
    assert row["mean_wait_error"] > 0
    assert "mean_wait_error" in result.summary().to_csv()


def test_a_figure_prints_as_a_number_and_shows_its_error():
    mean = cp.solve(mm1(0.5, capacity=1)).queue_lengths().mean()
    assert (str(mean), str(mean[0]), f"{mean[0]:.3f}", mean.kind) == (
        "[0.33333333]",
        str(float(mean[0])),
        "0.333",
        "bound",
    )
    assert "±" in repr(mean)


def test_figures_over_time_and_of_an_expansion():
    """With room for one, M/M/1 is a chain of two states."""
    course = cp.transient(mm1(0.5, capacity=1), [2.0])
    busy = (1 - math.exp(-3)) / 3
    holds(course.mean()[0, 0], busy)
    holds(course.queue_lengths(2.0).pmf([1]), busy)
    holds(course.served()[0, 0], 2 / 3 - busy / 1.5)
    model = cp.Model([queue(0.2, 1.0, cp.Residing(exp(0.5)))] * 2)
    series = cp.perturb(model, 1e-8).mean_length(0, 6)
    holds(series.coefficients[0], 0.4 / 0.6)
    expansion = cp.perturb(model, 1e-4)
    holds(expansion.coefficient(0)[expansion.chain.queue_lengths.sum(axis=1) == 0], 0.6**2 / 2)
    holds(series.pade(1).value, cp.analyze(model).queue_lengths().mean()[0])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [30, 54, 1290, 1365, 1783, 5970])
def test_stated_errors_hold_on_random_models(seed):
    """The quick part of `python -m validation.figure_errors`."""
    rows = figure_errors.outcomes(seed, asks_all=True)
    assert rows
    assert [(method, name) for method, name, excess, _ in rows if excess > 1] == []


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.parametrize(
    "model",
    [
        mm1(0.25, service=cp.Hyperexponential([1 - 2e-9, 2e-9], [0.44, 0.025]), discipline=cp.BinomialExhaustive(0.8)),
        cp.Model([queue(cp.ByPosition([4.5e-5], [2e-5]), 13.0)]),
        mm1(0.38, service=0.17, switchover=0.034, discipline=cp.BinomialExhaustive(0.88)),
    ],
    ids=["a faint pole", "light traffic", "plain"],
)
def test_moments_of_a_wait_that_later_arrivals_change(model):
    formula, chain = cp.analyze(model, 1e-4).waiting_time(0), cp.solve(model, 1e-12).waiting_time(0)
    for order in (2, 3) if model.queues[0].arrival_rate else (2,):
        found, other = formula.moment(order), chain.moment(order)
        assert abs(found - other) <= found.error + other.error


@pytest.mark.parametrize(
    ("change", "is_certified"),
    [
        ({}, True),
        ({"service": cp.Erlang(2, 1.0), "capacity": 3}, True),
        ({"service": cp.Erlang(2, 1.0)}, False),
        ({"setup": exp(0.1)}, False),
        ({"patience": exp(5)}, False),
        ({"discipline": cp.Residing(exp(1), preemptive=False)}, False),
    ],
)
def test_the_error_of_residing_queues_is_proven_just_where_the_manual_says(change, is_certified):
    residing = {"service": 1.0, "discipline": cp.Residing(exp(1))}
    model = cp.Model([queue(0.1, **residing | change), queue(0.1, **residing)])
    assert cp.solve(model, 1e-3, solver="sparse").error.certified == is_certified
