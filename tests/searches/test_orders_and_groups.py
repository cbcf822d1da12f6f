"""Searches over the orders of visits, and over groups of queues."""

import dataclasses
import itertools
import json
import math

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.cli import main
from ctmc_polling.model.varying.changes import changed, setting_of
from ctmc_polling.searches.orders import VisitOrders
from tests.support.product_models import products

pytestmark = pytest.mark.slow

ORDERS = {"route": cp.Orders()}


def round_times(times):
    """Of all orders that start with queue 0."""
    orders = np.array([(0, *rest) for rest in itertools.permutations(range(1, len(times)))])
    return times[orders, np.roll(orders, -1, axis=1)].sum(axis=1)


def loads(model):
    return np.array([queue.arrival_rate * queue.service.moment(1) for queue in model.queues])


def weighted_wait(model, round_time):
    """Σ ρ_i E[W_i] by the pseudo-conservation law, for exhaustive service and fixed set-ups."""
    rho, total = loads(model), loads(model).sum()
    second = sum(queue.arrival_rate * queue.service.moment(2) for queue in model.queues)
    return (total * second + round_time * (total**2 - rho @ rho)) / (2 * (1 - total)) + total * round_time / 2


@pytest.mark.parametrize(("kind", "size"), [("any", 9), ("places", 9), ("quarters", 8), ("any", 4)])
def test_the_least_work_comes_with_the_quickest_round(kind, size):
    model, times = products(size, kind)
    weights = {f"{name}.mean_wait": rho for name, rho in zip(model.names, loads(model), strict=True)}
    best = cp.optimize(model, ORDERS, weights, method="analyze")
    assert best.cost == pytest.approx(weighted_wait(model, round_times(times).min()), rel=1e-9, abs=0)
    assert sorted(best.values["route"].visits) == list(model.names)
    assert best.model.route == best.values["route"]
    assert best.optimality == ("all tried" if size <= 7 else "local")
    assert len(best.history.rows) <= 100


@pytest.mark.parametrize(
    ("kind", "size"),
    [
        ("nearly equal", 5),
        *(pytest.param(kind, size, marks=pytest.mark.study) for kind, size in [("any", 7), ("families", 8)]),
    ],
)
def test_the_wait_of_one_product_against_all_orders(kind, size):
    model, _ = products(size, kind, seed=1)
    tables = (cp.Table(["P0", *rest]) for rest in itertools.permutations(model.names[1:]))
    waits = [cp.analyze(dataclasses.replace(model, route=table)).waiting_time("P3").mean() for table in tables]
    best = cp.optimize(model, ORDERS, {"P3.mean_wait": 1}, method="analyze")
    assert best.cost == pytest.approx(min(waits), rel=1e-9, abs=0)
    assert size > 7 or len(best.history.rows) == math.factorial(size - 1)


@pytest.mark.parametrize("kind", ["any", "places", "nearly equal"])
def test_no_quick_round_is_missed(kind):
    model, times = products(9, kind)
    axis = VisitOrders(model, is_anchored=False)
    assert list(map(axis.time_of, axis.quickest)) == pytest.approx(np.sort(round_times(times))[:100], rel=1e-11)


def test_twenty_places_on_a_circle_are_visited_round_it():
    angles = np.random.default_rng(0).permutation(20) * 2 * np.pi / 20
    chords = np.abs(np.exp(1j * angles)[:, None] - np.exp(1j * angles))
    queue = cp.Queue(arrival_rate=0.03, service=cp.Exponential(mean=1), discipline="exhaustive")
    legs = [cp.Changeover(i, j, cp.Deterministic(chords[i, j])) for i in range(20) for j in range(20) if i != j]
    model = cp.Model([queue] * 20, changeovers=legs)
    best = cp.optimize(model, ORDERS, {"all.mean_wait": 0.6}, method="analyze")
    assert best.cost == pytest.approx(weighted_wait(model, 40 * math.sin(math.pi / 20)), rel=1e-9, abs=0)


def test_rounds_that_take_no_time_differ_in_their_first_stop():
    queues = [
        cp.Queue(arrival_rate=rate, service=cp.Exponential(mean=1), discipline="gated") for rate in (0.1, 0.2, 0.3)
    ]
    one_leg = [cp.Changeover(0, 1, cp.Deterministic(1))]
    into_the_first = [cp.Changeover(source, 0, cp.Deterministic(1)) for source in (1, 2)]
    for legs, count in (one_leg, 6), (into_the_first, 2):
        best = cp.optimize(cp.Model(queues, changeovers=legs), ORDERS, {"Q1.mean_wait": 1}, method="analyze")
        assert len(best.history.rows) == count


def test_orders_are_only_for_a_route_of_few_enough_queues():
    model, _ = products(3)
    with pytest.raises(cp.ModelError, match="Orders are the values of the 'route'"):
        cp.optimize(model, {"P0.discipline": cp.Orders()}, {"P0.mean_wait": 1})
    many = cp.Model([dataclasses.replace(model.queues[0], name=None, arrival_rate=1e-4)] * 61)
    with pytest.raises(cp.ModelError, match="at most 60 queues"):
        cp.optimize(many, ORDERS, {"Q1.mean_wait": 1})


def ring(*entries):
    """Four equal gated queues A1 to A4 by default."""
    usual = {"arrival_rate": 0.1, "service": {"kind": "exponential", "mean": 1}, "discipline": "gated"}
    usual["switchover"] = {"kind": "deterministic", "value": 0.25}
    return cp.model_from_dict({"queue": [usual | entry for entry in entries or [{"name": "A", "count": 4}]]})


def ring_wait(load):
    """Takagi's formula for the default ring."""
    return (2 * load + 1 + load / 4) / (2 * (1 - load))


@pytest.mark.parametrize("figure", ["A.mean_wait", "*.mean_wait", "all.mean_wait"])
def test_a_group_is_varied_and_limited_as_one(figure):
    vary = {"A.arrival_rate": cp.Between(0.01, 0.3)}
    best = cp.optimize(ring(), vary, {"A.arrival_rate": -1}, {figure: ring_wait(0.6)}, method="analyze")
    assert [queue.arrival_rate for queue in best.model.queues] == pytest.approx([0.15] * 4, rel=1e-4)
    assert len(str(best).splitlines()) == 3


def test_a_limit_on_all_holds_for_the_worst_queue_and_skips_one_that_nobody_joins():
    model = ring({"name": "A", "count": 2}, {"name": "B", "discipline": "exhaustive"}, {"name": "C", "arrival_rate": 0})
    vary = {"load": [0.6, 0.616, 0.7]}
    best = cp.optimize(
        model, vary, {"load": -1}, {"*.sojourn_p95": 12, "B.sojourn_p95": 50}, method="analyze", tol=1e-4
    )
    assert best.values == {"load": 0.6}
    busier = cp.analyze(changed(model, [setting_of(model, "load")], [0.616]))
    assert [name for name in ("A1", "A2", "B") if busier.sojourn_time(name).icdf(0.95) > 12] == ["A2"]
    with pytest.raises(cp.InfeasibleError, match=r"where A[12].mean_wait is [^;]*at most 0.1\.$"):
        cp.optimize(model, {"load": [0.5]}, {"load": -1}, {"*.mean_wait": 0.1}, method="analyze")


def test_weights_on_a_group_add_up():
    best = cp.optimize(
        ring(), {"load": [0.5]}, {"A.mean_wait": 1, "A2.mean_wait": 2, "*.throughput": 8}, method="analyze"
    )
    assert best.cost == pytest.approx(6 * ring_wait(0.5) + 8 * 0.5, rel=1e-9)


@pytest.mark.parametrize("method", ["analyze", "simulate"])
def test_a_percentile_of_all_customers(method):
    """Without switchovers the waits of two equal queues are far from FCFS, but P(wait = 0) is 1 − load."""
    model = ring({"name": "A", "count": 2, "switchover": None})
    best = cp.optimize(model, {"load": [0.1, 0.3, 0.5, 0.7]}, {"load": -1}, {"all.wait_p60": 1e-9}, method=method)
    assert best.values == {"load": 0.3}


def test_values_that_were_given_labels_are_reported_by_them():
    vary = {"discipline": {"to the end": "exhaustive", "a gate": "gated"}, "load": {"quiet": 0.2, "busy": 0.6}}
    best = cp.optimize(ring(), vary, {"load": -100, "all.mean_wait": 1}, method="analyze")
    assert best.values == {"discipline": "to the end", "load": "busy"}
    assert best.model.queues[0].discipline == cp.Exhaustive()


def test_the_command_line_takes_orders_and_groups(tmp_path, capsys):
    model, times = products(4)
    path = tmp_path / "model.json"
    path.write_text(json.dumps(model.to_dict()))
    options = "--vary route=orders --minimize all.mean_length --limit *.mean_wait=1000 --json"
    assert main(["optimize", str(path), *options.split(), "--output", str(tmp_path / "best.json")]) == 0
    order = [int(name[1]) for name in json.loads(capsys.readouterr().out)["values"]["route"].split(", ")]
    assert cp.load_model(tmp_path / "best.json") == dataclasses.replace(model, route=cp.Table([f"P{i}" for i in order]))
    assert times[order, np.roll(order, -1)].sum() == pytest.approx(round_times(times).min())


def test_a_load_that_only_some_orders_can_carry_is_found():
    """At the load below it, all the quick orders meet the limit and cost the same."""
    model, _ = products(8, seed=2, load=0.7)
    heavy = changed(model, [setting_of(model, "load")], [0.9])
    quickest = cp.Table([model.names[queue] for queue in VisitOrders(model, False).quickest[0]])
    most = 1.0001 * cp.analyze(dataclasses.replace(heavy, route=quickest)).summary().columns["mean_wait"].max()
    best = cp.optimize(model, ORDERS | {"load": [0.5, 0.7, 0.9]}, {"load": -1}, {"*.mean_wait": float(most)})
    assert best.values["load"] == 0.9
    assert len(best.history.rows) < 200


def test_a_rare_queue_does_not_keep_a_percentile_of_all_from_being_found():
    model = ring({"name": "A", "count": 2}, {"name": "rare", "arrival_rate": 1e-4})
    exact = cp.analyze(model).summary(0.99).totals[-1]["wait_p99"]
    table = cp.simulate(model, 1, customers=200_000).summary(0.99)
    assert math.isnan(table.rows[-1]["wait_p99"])
    assert abs(table.totals[-1]["wait_p99"] - exact) <= table.totals[-1]["wait_p99_error"] < 0.2 * exact
    best = cp.optimize(model, {"slot": [None]}, {"all.wait_p99": 1}, method="analyze")
    assert best.cost == pytest.approx(exact, rel=1e-4)
