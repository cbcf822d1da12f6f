"""The true value wherever a printed formula is wrong. docs/reference/corrections.md lists them."""

import math

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.transforms import VisitRelations, pgf_from_departures, residing_residuals
from tests.support.models import PAIR_INPUTS, exp, levy, ordered, pair, queue, residing_pair
from tests.support.reference import CASES

Z, U = [0.5, 0.8], [0.7, 0.4]
GATED, GLOBAL, NO_SWITCHOVER = pair("gated"), pair("globally-gated"), pair("gated", switchovers=(None, None))


def figure(value):
    return pytest.approx(value, rel=0, abs=6e-8)


def test_variance_of_a_residing_workload():
    assert cp.analyze(residing_pair()).workload().marginal(0).variance() == figure(1.45408)


def test_expansion_of_the_extra_work_at_a_residing_queue():
    extra = cp.analyze(residing_pair()).decomposition(0).extra
    a0, a1 = 0.6 - 0.24, 0.24 / 2.5 * (1 - 0.24 + 2.5 * 0.8)  # (4.6)
    assert extra.lst(0) == figure(1)
    assert extra.mean() == figure(0.4 * a1 / (a0 * (1 - 0.24)))


def test_mean_workload_of_equal_residing_queues():
    model = cp.Model([queue(0.3, 0.8, cp.Residing(exp(1.0)))] * 2)
    assert cp.analyze(model).workload().mean() == figure([0.9692308] * 2)


def test_functional_equations_of_unequal_residing_queues():
    solution = cp.solve(residing_pair(), tol=1e-11)
    first, second = (solution.workload("visit_end", position) for position in (0, 1))
    assert first.lst(U) == figure(0.7267909)
    assert np.abs(residing_residuals(solution.model, first, second, [U, [2 + 1j, 0.1], [0, 3j]])).max() < 1e-10
    assert abs(residing_residuals(solution.model, lambda s: second.lst(s[:, ::-1]), second, U)[0]) > 1e-3


def test_heavy_traffic_limit_under_a_heavy_tail():
    service = cp.Lomax(1.5, 0.4)
    model = cp.Model([queue((0.6 - 1e-6) / 0.8, service, cp.Residing(exp(1.0))), residing_pair().queues[1]])
    analysis = cp.analyze(model)
    scale, limit = analysis.heavy_traffic(0)
    assert limit.lst(1) == figure(0.1841236)
    assert analysis.workload().marginal(0).lst(scale) == figure(0.1841242)


def test_mean_lengths_at_polling_instants():
    assert cp.analyze(GATED).branching_process().mean() == figure([0.3409091, 0.0727273])
    assert cp.analyze(NO_SWITCHOVER).branching_process().mean() == figure([0.2411767, 0.0472895])


def test_bernoulli_type_service_is_gated_at_zero():
    process, step = cp.analyze(pair(cp.BernoulliType(0))).branching_process(), 1e-20
    assert process.replacement(1 + 1j * step * np.eye(2))[:, 0].imag / step == figure([0.24, 0.16])


def test_root_of_bernoulli_type_service():
    process = cp.analyze(pair(cp.BernoulliType(0.3), cp.BernoulliType(0.8))).branching_process()
    assert process.transform(Z) == pytest.approx(0.8517505308, rel=0, abs=1e-10)


def test_two_conventions_for_a_parked_server():
    analysis = cp.analyze(NO_SWITCHOVER)
    assert analysis.branching_process().transform([0, 0]) == figure(0.7802775)
    assert analysis.queue_lengths("visit_start", 0).pmf([0, 0]) == figure(0.4382898)
    assert analysis.queue_lengths().pgf(Z) == figure(0.8264202)


@pytest.mark.parametrize(
    ("model", "position", "order", "second_moment"),
    [(GATED, 0, "ps", 7.0671471), (GLOBAL, 1, "ps", 9.7887076), (GLOBAL, 1, "sjf", 9.4286099)],
)
def test_second_moments_of_the_sojourn_time(model, position, order, second_moment):
    assert cp.analyze(ordered(model, position, order)).sojourn_time(position).moment(2) == figure(second_moment)


@pytest.mark.parametrize(
    ("order", "size", "second_moment"), [("ps", 1.0, 5.5065199), ("sjf", 1.0, 5.1871189), ("sjf", None, 4.8270495)]
)
def test_second_moments_of_the_delay_without_the_switchover(order, size, second_moment):
    wait = cp.analyze(ordered(GLOBAL, 1, order)).waiting_time(1, size)
    assert wait.moment(2) - 2 * 0.5 * (wait.mean() - 0.5) - 2 * 0.5**2 == figure(second_moment)


def test_cycle_time_under_a_global_gate():
    cycle = cp.analyze(GLOBAL).cycle_time(0)
    assert (cycle.lst(0.6), cycle.mean()) == figure((0.5734929, 1.1363636))


def test_waiting_and_sojourn_time_under_a_global_gate():
    analysis = cp.analyze(GLOBAL)
    assert (analysis.waiting_time(1).lst(0.6), analysis.sojourn_time(1).lst(0.6)) == figure((0.3966266, 0.3050974))


def test_shortest_job_first_with_ties():
    first = queue(0.3, cp.Deterministic(0.8), "globally-gated", 0.5, order="sjf")
    assert cp.analyze(cp.Model([first, GLOBAL.queues[1]])).sojourn_time(0).mean() == figure(1.9020353)


def test_lengths_during_a_visit():
    exponent = 0.3 * 0.5 + 0.2 * 0.2
    at_start, _ = VisitRelations.of(cp.analyze(GATED)).pgf(Z, "service_start", 0)
    assert at_start / (1 + 0.8 * exponent) == figure(0.3525806)


def test_decomposition_without_switchovers():
    analysis = cp.analyze(NO_SWITCHOVER)
    plain, extra = analysis.decomposition()
    assert (extra.lst(0.7), plain.lst(0.7), analysis.workload().total().lst(0.7)) == figure((1, 0.8548339, 0.8548339))


def timed_erlang():
    return cp.Model(
        [
            queue(0.3, cp.Erlang(2, 0.8), cp.TimeLimited(cp.Exponential(rate=1.0)), 0.5),
            queue(0.2, cp.Erlang(2, 0.5), cp.TimeLimited(cp.Exponential(rate=1.5)), 0.25),
        ]
    )


@pytest.mark.parametrize(
    ("model", "reason", "pgf", "lst"),
    [
        (residing_pair(), "does not idle", 0.6481686, 0.7163994),
        (timed_erlang(), "not interrupted", 0.5837785, 0.6746903),
    ],
)
def test_scope_of_the_relations_between_epochs(model, reason, pgf, lst):
    solution = cp.solve(model, tol=1e-9)
    with pytest.raises(cp.UnsupportedError, match=reason):
        VisitRelations.of(solution)
    departures = [solution.queue_lengths("service_end", position) for position in (0, 1)]
    assert (pgf_from_departures(model, departures, Z)[0], solution.workload().lst(U)) == figure((pgf, lst))


def test_lengths_under_shortest_job_first():
    lengths = cp.analyze(ordered(GATED, 0, "sjf")).queue_lengths()
    assert lengths.mean()[0] == figure(0.5934267)
    for question in (lambda: lengths.pgf(Z), lambda: lengths.marginal(0).pmf(0), lengths.cov):
        with pytest.raises(cp.UnsupportedError, match="does not look at service times"):
            question()
    assert lengths.marginal(1).pgf(0.8) == figure(cp.solve(GATED, tol=1e-9).queue_lengths().pgf([1, 0.8]))


def test_order_of_a_composition():
    content = CASES["levy_composition"]["model"]
    assert cp.analyze(cp.model_from_dict(content)).workload().lst(U) == figure(0.5267258)
    first, second = content["queue"]
    parts = first["discipline"]
    swapped = first | {"discipline": parts | {"first": parts["second"], "second": parts["first"]}}
    assert cp.analyze(cp.model_from_dict(content | {"queue": [swapped, second]})).workload().lst(U) == figure(0.5304024)


def test_levy_workload_under_a_global_gate():
    assert cp.analyze(levy(PAIR_INPUTS, ["globally-gated"] * 2)).workload().lst(U) == figure(0.7516167)


def test_root_of_an_exhaustive_exponent():
    root = cp.analyze(levy(PAIR_INPUTS, ["exhaustive"] * 2)).branching_process().replacement(U)[0]
    assert root == figure(0.0433998)
    assert math.isclose(0.3 * 0.8 * root / (1 + 0.8 * root) + 0.2 * 0.2 / 1.2, root)
