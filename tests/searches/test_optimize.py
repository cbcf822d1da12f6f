"""optimize, on problems whose answer is known from a closed form or from trying everything."""

import csv
import itertools
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize

import ctmc_polling as cp
from ctmc_polling.cli import main
from ctmc_polling.model.varying.changes import changed, setting_of
from ctmc_polling.searches import cache
from ctmc_polling.searches.axes import Routes
from ctmc_polling.searches.costs import cost_with_error
from tests.support import closed_forms
from tests.support.models import exp, pair, queue, residing_pair

pytestmark = pytest.mark.slow

STAY = "Q1.discipline.time.mean"
BOTH = {"Q1.mean_wait": 1, "Q2.mean_wait": 2}
LIMITED = cp.Model([queue(0.35, 1.0, cp.KLimited(1), 0.5), queue(0.25, 1.0, cp.KLimited(1), 0.5)])  # unstable
K1, K2 = "Q1.discipline.k", "Q2.discipline.k"


def with_values(model, values):
    return changed(model, [setting_of(model, name) for name in values], list(values.values()))


def residing_waits(values):
    """With exponential services a length is the work over the mean service, and Little's law gives the wait."""
    model = with_values(residing_pair(), values)
    return [
        closed_forms.residing_mean(model, i) / each.arrival_rate - each.service.mean
        for i, each in enumerate(model.queues)
    ]


@pytest.mark.parametrize(
    ("minimize", "method"),
    [(BOTH, "solve"), (BOTH, "analyze"), (lambda r: r.waiting_time(0).mean() + 2 * r.waiting_time(1).mean(), "solve")],
)
def test_a_residing_time(minimize, method):
    exact = optimize.minimize_scalar(lambda t: np.dot([1, 2], residing_waits({STAY: t})), (0.5, 0.7, 2), tol=1e-10)
    best = cp.optimize(residing_pair(), {STAY: cp.Between(0.01, 50)}, minimize, method=method)
    assert best.values[STAY] == pytest.approx(exact.x, rel=2e-3)
    assert abs(best.cost - np.dot([1, 2], residing_waits(best.values))) <= best.cost.error <= 1e-6 * best.cost
    assert best.optimality == "local"
    assert best.result.model == best.model == with_values(residing_pair(), best.values)


@pytest.mark.parametrize("method", ["solve", "analyze"])
def test_two_intervals_on_a_limit_from_an_unstable_start(method):
    names = STAY, "Q2.discipline.time.mean"
    start = with_values(residing_pair(), {STAY: 0.01})
    vary = {STAY: cp.Between(0.01, 5), names[1]: cp.Between(0.4, 5)}
    best = cp.optimize(start, vary, {"Q1.mean_wait": 1}, {"Q2.mean_wait": 2}, method=method)
    stay = optimize.brentq(lambda t: residing_waits({STAY: t, names[1]: 0.4})[1] - 2, 0.3, 1.5)
    assert list(best.values.values()) == pytest.approx([stay, 0.4], rel=1e-4)
    assert residing_waits(best.values)[1] <= 2


@pytest.mark.parametrize("method", ["solve", "analyze"])
@pytest.mark.parametrize(("figure", "most"), [("mean_wait", 4), ("mean_wait", 150), ("wait_p99", 20)])
def test_the_most_load_of_an_mm1_queue(figure, most, method):
    exact = most / (1 + most)
    if figure == "wait_p99":
        exact = optimize.brentq(lambda load: load * np.exp((load - 1) * most) - 0.01, 0.1, 0.99)
    best = cp.optimize(
        cp.Model([queue(1.5)]), {"load": cp.Between(0, 2)}, {"load": -1}, {f"Q1.{figure}": most}, method=method
    )
    assert exact - 3e-5 <= best.values["load"] <= exact


@pytest.fixture(scope="module")
def waits():
    table = cp.sweep(LIMITED, {K1: range(1, 13), K2: range(1, 13)}, tol=1e-7, workers=1)
    return np.array([row["mean_wait"] for row in table.rows]).reshape(12, 12, 2)


@pytest.mark.parametrize(("weights", "most"), [((1, 3), 99), ((3, 1), 99), ((1, 0), 3.2), ((1, 0.2), 2.5), ((1, 0), 5)])
@pytest.mark.study
def test_a_pair_of_limits_against_the_full_grid(waits, weights, most):
    costs = np.where(waits[..., 1] <= most, waits @ weights, np.inf)
    best = cp.optimize(
        LIMITED, {K1: range(1, 13), K2: range(1, 13)}, dict(zip(BOTH, weights, strict=True)), {"Q2.mean_wait": most}
    )
    assert [k - 1 for k in best.values.values()] == list(np.unravel_index(costs.argmin(), costs.shape))
    assert abs(best.cost - costs.min()) <= best.cost.error + 1e-7 * costs.min()
    assert len(best.history.rows) < 60
    assert sum(row["tol"] == 1e-6 for row in best.history.rows) < 10


def test_a_polling_table_against_full_enumeration():
    model = cp.Model([queue(rate, 1.0, "gated", 0.3) for rate in (0.3, 0.06, 0.02)])
    weights = {"Q1.mean_length": 1, "Q2.mean_length": 1, "Q3.mean_length": 1}
    tables = [t for size in (3, 4) for t in itertools.product(range(3), repeat=size) if len(set(t)) == 3]
    costs = [cp.solve(cp.Model(model.queues, cp.Table(t)), 1e-5).queue_lengths().mean().sum() for t in tables]
    best = cp.optimize(model, {"route": cp.Tables(4)}, weights)
    assert best.cost == pytest.approx(min(costs), rel=2e-5)
    assert best.values["route"] == best.model.route
    assert (best.optimality, len(best.history.rows)) == ("all tried", 11)


@pytest.mark.parametrize(("size", "longest"), [(1, 3), (2, 6), (3, 6), (4, 5)])
def test_tables_are_each_listed_once(size, longest):
    def pattern(table):
        """What the server does for ever, from any start."""
        return frozenset((table * 61)[k : k + 60] for k in range(len(table)))

    lengths = range(size, longest + 1)
    every = {t for length in lengths for t in itertools.product(range(size), repeat=length) if len(set(t)) == size}
    listed = Routes("abcd"[:size], longest, False).places
    assert len(listed) == len(set(map(pattern, listed))) == len(set(map(pattern, every)))
    assert set(Routes("abcd"[:size], longest, True).places) == every


def test_the_order_with_the_shortest_round_of_changeovers():
    places = [0, 5, 1, 6, 2, 4, 3]  # on a line, so that a shortest round goes out and back
    ways = [
        cp.Changeover(i, j, cp.Deterministic(abs(places[i] - places[j]) / 10))
        for i, j in itertools.permutations(range(7), 2)
    ]
    model = cp.Model([queue(0.05, 1.0, "gated")] * 7)
    best = cp.optimize(
        model,
        {"route": cp.Tables(7), "changeover": [ways]},
        lambda result: result.cycle_time(0).mean(),
        method="analyze",
    )
    assert best.cost == pytest.approx(1.2 / (1 - 0.35))


@pytest.mark.study
def test_too_many_tables_are_searched_locally():
    model = cp.Model([queue(0.05, 1.0, "gated", 0.1)] * 9)
    wanted = (0, 3, 8, 1, 5, 2, 7, 4, 6)

    def misplaced(result):
        return sum(stop.queue != queue for stop, queue in zip(result.model.stops, wanted, strict=True))

    best = cp.optimize(model, {"route": cp.Tables(9)}, misplaced, method="analyze")
    assert (best.cost, best.optimality) == (0, "local")


def test_a_choice_together_with_an_interval():
    fast, slow = (cp.Residing(exp(mean)) for mean in (0.4, 1.5))
    best = cp.optimize(residing_pair(), {"Q2.discipline": [slow, fast], STAY: cp.Between(0.05, 9)}, BOTH)

    def cost(stay):
        return np.dot([1, 2], residing_waits({STAY: stay, "Q2.discipline": fast}))

    assert best.values["Q2.discipline"] is fast
    assert best.cost == pytest.approx(optimize.minimize_scalar(cost, (0.3, 0.5, 2)).fun, rel=1e-5)


def test_a_difference_within_the_errors_decides_nothing():
    """Without switchovers the total length is that of an M/M/1 queue, whatever the limit."""
    model = cp.Model([queue(0.3, 1.0, cp.KLimited(3)), queue(0.2)])
    best = cp.optimize(model, {K1: [4, 2, 3, 1]}, {"Q1.mean_length": 1, "Q2.mean_length": 1})
    assert [best.values, *best.ties] == [{K1: k} for k in (1, 2, 3, 4)]
    assert abs(best.cost - 1) <= best.cost.error


@pytest.mark.parametrize(
    "waits_of",
    [
        lambda result: [result.waiting_time(i).mean() for i in (0, 1)],
        lambda result: result.summary().to_pandas().mean_wait,
        lambda result: [result.waiting_time(i).icdf(0.9, error=True)[0] for i in (0, 1)],
        lambda result: result.queue_lengths().mean(),
    ],
)
def test_the_error_of_a_function_survives_cancellation(waits_of):
    result = cp.solve(cp.Model([queue(0.3, 1.0, "gated", 0.5)] * 2), truncation=cp.Truncation([16, 22]))
    cost, error = cost_with_error(lambda r: np.subtract(*waits_of(r)), result)
    assert 0 < abs(cost) <= error < 0.5


def test_no_feasible_point_names_the_nearest():
    with pytest.raises(cp.InfeasibleError, match=r"nearest is load = 0.5, where Q1.mean_wait is 1 ± ") as refusal:
        cp.optimize(cp.Model([queue(0.1)]), {"load": [0.5, 0.7, 1.2]}, {"load": -1}, {"Q1.mean_wait": 0.5})
    assert refusal.value.values == {"load": 0.5}
    assert [row["status"].partition(":")[0] for row in refusal.value.history.rows].count("UnstableError") == 1
    with pytest.raises(cp.InfeasibleError, match=r"nearest is load = 1.1, where the model is unstable"):
        cp.optimize(cp.Model([queue(0.1)]), {"load": cp.Between(1.1, 3)}, "Q1.mean_wait")


def test_a_refused_point_is_not_passed_off_as_tried():
    vary = {"Q1.discipline": ["gated", cp.KLimited(2)]}
    best = cp.optimize(pair("gated"), vary, BOTH, method="analyze")
    assert best.optimality == "local"
    assert "1 could not be solved, the first with UnsupportedError" in repr(best)
    with pytest.raises(cp.UnsupportedError, match="no point could be solved"):
        cp.optimize(pair(cp.KLimited(2)), {K1: [1, 2]}, BOTH, method="analyze")


def interrupt_after(count, monkeypatch):
    calls = itertools.count(1)

    def stage(self):
        if next(calls) > count:
            raise KeyboardInterrupt
        return ""

    monkeypatch.setattr(cache.EvaluationCache, "stage", stage)


def test_an_interrupted_search_keeps_what_it_has_tried(monkeypatch):
    interrupt_after(3, monkeypatch)
    best = cp.optimize(pair(cp.KLimited(2)), {K1: range(1, 30)}, BOTH)
    assert best.optimality == "interrupted"
    assert best.cost == min(row["cost"] for row in best.history.rows)
    assert len(best.history.rows) == 4


@pytest.mark.parametrize(
    "pool", [ThreadPoolExecutor, lambda size: ProcessPoolExecutor(size, multiprocessing.get_context("spawn"))]
)
def test_an_executor_gives_the_same(pool):
    def search(**where):
        return cp.optimize(pair(cp.KLimited(2)), {K1: range(1, 5)}, lambda r: r.waiting_time(0).moment(2), **where)

    with pool(2) as executor:
        shared = search(executor=executor)
    assert shared.values == search().values == {K1: 4}


def test_a_simulated_cost_has_an_interval():
    best = cp.optimize(cp.Model([queue(0.1)]), {"load": [0.5, 0.2]}, "Q1.mean_wait", method="simulate", tol=0.1)
    assert (best.values, best.cost.kind) == ({"load": 0.2}, "confidence")
    assert abs(best.cost - 0.25) <= 2 * best.cost.error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"minimize": {"Q1.mean_wiat": 1}}, "Did you mean 'Q1.mean_wait'"),
        ({"minimize": {"Q3.mean_wait": 1}}, "no queue is named 'Q3'"),
        ({"minimize": {"load": -1}}, "neither a queue's figure nor a varied parameter"),
        ({"minimize": {}}, "minimize must be weights"),
        ({"minimize": {"Q1.mean_wait": float("nan")}}, r"minimize\['Q1.mean_wait'\]"),
        ({"minimize": lambda result: result.queue_lengths().mean()}, "one real number"),
        ({"minimize": lambda result: result.waiting_time(7).mean()}, "7 is not a queue"),
        ({"limits": {"Q1.wait_p100": 3}}, "between 0 and 100"),
        ({"limits": [3]}, "limits must give"),
        ({"vary": {K1: cp.Between(1, 9)}}, "give a range"),
        ({"vary": {"load": (0.1, 0.8)}}, "an interval or two values"),
        ({"vary": {K1: [0, 1]}}, "k = 0"),
        ({"vary": {K1: cp.Tables(3)}}, "values of the 'route'"),
        ({"vary": {"route": cp.Tables(1)}}, "holds none"),
        ({"vary": {}}, "vary must map"),
        ({"executor": 4}, "executor must be"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(cp.ModelError, match=message):
        cp.optimize(**{"model": pair(cp.KLimited(2)), "vary": {K1: [1, 2]}, "minimize": BOTH} | arguments)


def test_command_line(tmp_path, capsys, monkeypatch):
    (file := tmp_path / "model.json").write_text(json.dumps(cp.Model([queue(0.1, capacity=3)]).to_dict()))
    command = ["optimize", str(file), "--vary", "capacity=1..9", "--csv", str(tmp_path / "tried.csv")]
    assert main([*command, "--minimize", "capacity", "--limit", "Q1.loss_probability=1e-4", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["values"], found["optimality"]) == ({"capacity": 4}, "all tried")
    assert found["figures"]["Q1.loss_probability"] == pytest.approx(0.9e-4 / (1 - 1e-5))
    assert main([*command, "--maximize", "capacity=2", "--limit", "Q1.loss_probability<=1e-30"]) == 3
    assert "InfeasibleError" in capsys.readouterr().err
    interrupt_after(2, monkeypatch)
    assert main([*command, "--minimize", "Q1.mean_wait"]) == 130
    with open(tmp_path / "tried.csv", newline="") as stream:
        assert len(list(csv.DictReader(stream))) == 3


def finite_queue(rate, capacity):
    """The loss and the mean wait of M/M/1/K."""
    law = rate ** np.arange(capacity + 1.0) / (rate ** np.arange(capacity + 1.0)).sum()
    return law[-1], law[:-1] @ np.arange(capacity) / (1 - law[-1])


@pytest.mark.parametrize("limits", [(0.05, 5), (0.01, 5), (0.002, 9)])
def test_a_capacity_and_a_rate_under_two_limits(limits):
    def most(capacity):
        return optimize.brentq(lambda rate: np.divide(finite_queue(rate, capacity), limits).max() - 1, 1e-3, 2)

    best = cp.optimize(
        cp.Model([queue(0.5, capacity=5)]),
        {"capacity": range(1, 41), "arrival_rate": cp.Between(1e-3, 2)},
        {"arrival_rate": -1},
        dict(zip(("Q1.loss_probability", "Q1.mean_wait"), limits, strict=True)),
    )
    assert best.values["capacity"] == max(range(1, 41), key=most)
    assert best.values["arrival_rate"] == pytest.approx(most(best.values["capacity"]), rel=1e-5)


@pytest.mark.parametrize("method", ["solve", "analyze"])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_an_interval_that_is_far_too_wide(method, start):
    vary = {"arrival_rate": cp.Between(0, 1e5)}
    best = cp.optimize(cp.Model([queue(start, 0.5)]), vary, {"arrival_rate": -1}, {"Q1.mean_wait": 5}, method=method)
    assert best.values["arrival_rate"] == pytest.approx(20 / 11, rel=1e-5)


def test_a_cost_that_falls_up_to_the_critical_load():
    best = cp.optimize(cp.Model([queue(0.5)]), {"load": cp.Between(0.1, 1.2)}, {"load": -1})
    assert 0.9999 < best.values["load"] < 1
    assert "of the critical load" in repr(best)


def test_few_stable_points_are_all_tried():
    model = cp.Model([queue(rate, 1.0, cp.Residing(exp(1)), 0.1) for rate in (0.6, 0.3)])
    vary = {f"Q{i}.discipline.time.mean": range(1, 21) for i in (1, 2)}
    best = cp.optimize(model, vary, {"Q1.mean_length": 1, "Q2.mean_length": 1}, method="analyze")

    def total(stays):
        means = [closed_forms.residing_mean(with_values(model, dict(zip(vary, stays, strict=True))), i) for i in (0, 1)]
        return sum(means) if 0 < min(means) <= max(means) < 1e9 else np.inf

    stable = [(a, b) for a, b in itertools.product(*vary.values()) if min(a / 0.6, b / 0.3) > a + b + 0.2 + 1e-9]
    assert (tuple(best.values.values()), best.optimality) == (min(stable, key=total), "all tried")
