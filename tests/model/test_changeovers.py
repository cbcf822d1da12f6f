"""Changeovers between queues that the route never joins."""

import itertools

import pytest

import ctmc_polling as cp
from ctmc_polling.model import scope
from tests.support.models import exp, queue

QUEUES = [queue(0.1, 1.0, "gated", 0.2)] * 3
ON_THE_ROUTE = [cp.Changeover(i, (i + 1) % 3, exp(0.1 + i / 10)) for i in range(3)]
# No chain holds the first two, and the last has no mean.
OFF_THE_ROUTE = [cp.Changeover(0, 2, cp.Lognormal(1, 1)), cp.Changeover(1, 0, cp.Deterministic(9))]
OFF_THE_ROUTE += [cp.Changeover(2, 1, cp.Lomax(0.5, 1)), *(cp.Changeover(i, i, exp(5)) for i in range(3))]
METHODS = {
    "solve": lambda model: cp.solve(model, 1e-4),
    "analyze": cp.analyze,
    "simulate": lambda model: cp.simulate(model, 1, precision=0.05),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("used", "round_time"), [([], 0.6), (ON_THE_ROUTE, 0.6), (ON_THE_ROUTE[:1], 0.5)])
def test_they_change_no_result(method, used, round_time):
    lean, full = (METHODS[method](cp.Model(QUEUES, changeovers=ways)) for ways in (used, OFF_THE_ROUTE + used))
    assert full.summary().to_dict()["queues"] == lean.summary().to_dict()["queues"]
    cycle = full.cycle_time(0).mean()
    assert abs(float(cycle) - round_time / 0.7) <= 2 * cycle.error + 1e-12


def test_they_bar_no_solver_and_have_no_derivative():
    lean, full = (cp.Model(QUEUES[:2], changeovers=ways) for ways in ([], [cp.Changeover(0, 0, cp.Lomax(0.5, 1))]))
    assert scope.SPARSE_CHAIN.takes(full)
    assert scope.EMBEDDED_CHAIN.takes(full)
    assert str(cp.solve(full).sensitivity()) == str(cp.solve(lean).sensitivity())


def test_they_stay_in_the_file_and_serve_another_route():
    ways = [cp.Changeover(i, j, exp(1 + i + 2 * j * i)) for i, j in itertools.product(range(3), repeat=2)]
    model = cp.Model(QUEUES, changeovers=ways)
    assert cp.model_from_dict(model.to_dict()).changeovers == tuple(ways)
    table = cp.sweep(model, {"route": [cp.Table([0, 2, 1])]}, method="analyze", workers=1)
    # The symmetric gated ring, by the pseudo-conservation law, with changeovers of the means 1, 7 and 2.
    load, first, second = 0.3, 10, 100 + 1 + 49 + 4
    weighted = load * 0.3 * 2 / (2 * 0.7) + load * second / (2 * first) + first * (load**2 + 0.03) / (2 * 0.7)
    assert sum(0.1 * row["mean_wait"] for row in table.rows) == pytest.approx(weighted, rel=1e-9)


@pytest.mark.parametrize(
    ("ways", "message"), [([(0, "Q4")], "no queue is named 'Q4'"), ([(0, 2), ("Q1", "Q3")], "is given twice")]
)
def test_slips_among_them_are_refused(ways, message):
    with pytest.raises(cp.ModelError, match=message):
        cp.Model(QUEUES, changeovers=[cp.Changeover(*way, exp(1)) for way in ways])
