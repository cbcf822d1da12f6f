"""The files, the errors and the stability of models with batches, routing, set-ups and the like."""

import json
import math
import pickle

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.model.stability import check_stability
from tests.support import feature_table, manual
from tests.support.models import exp, queue

FILE = """
route = { kind = "priority", order = ["B", "A1", "A2"] }
idle = "stay"

[[queue]]
name = "A"
count = 2
arrivals = { kind = "batch", rate = 0.01, sizes = [1, 3], probabilities = [0.6, 0.4] }
service = { kind = "discrete", values = [0.05, 1.2], probabilities = [0.6, 0.4] }
setup = { kind = "deterministic", value = 0 }
patience = { kind = "lognormal", mean = 20, scv = 1 }
routing = { B = 0.5 }
discipline = { kind = "k-limited", k = inf }

[[queue]]
name = "B"
arrivals = { kind = "renewal", interarrival = { kind = "weibull", shape = 2, mean = 30 } }
service = { kind = "empirical", samples = [0.5, 1, 1] }
patience = inf
discipline = { kind = "residing", time = { kind = "exponential", mean = 1 }, preemptive = false }

[[joint_arrival]]
rate = 0.01
counts = { A1 = 1, B = 2 }

[[changeover]]
source = "B"
target = "A2"
time = { kind = "exponential", mean = 0.6 }
"""


def test_a_file_with_every_feature_survives_json_and_pickle(tmp_path):
    (file := tmp_path / "model.toml").write_text(FILE)
    model = cp.load_model(file)
    assert model.names == ("A1", "A2", "B")
    assert (model.queues[1].routing["B"], model.queues[1].discipline.k, model.queues[2].patience) == (
        0.5,
        math.inf,
        None,
    )
    again = cp.model_from_dict(json.loads(json.dumps(model.to_dict(), allow_nan=False)))
    assert again == model == pickle.loads(pickle.dumps(model))
    assert hash(again) == hash(model)


def two(first=None, second=None, **more):
    return cp.Model([queue(0.1, name="A", **first or {}), queue(0.1, name="B", **second or {})], **more)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: two({"routing": {"B": 1}}, {"routing": {"A": 0.3, "B": 0.7}}), "queue 'A' never leaves"),
        (lambda: two({"routing": {"A": 0.6, "B": 0.6}}), "routing sum to 1.2"),
        (lambda: two({"routing": {"C": 0.5}}), "queue 'A': routing: no queue is named 'C'"),
        (lambda: two({"routing": {"B": 0.2, 1: 0.2}}), "'B' is given twice"),
        (lambda: two({"routing": [0.5, 0.5]}), "must be a table from queues to numbers"),
        (lambda: cp.Batch(1, [1, 2], [0.5, 0.4]), "must sum to 1, not 0.9"),
        (lambda: cp.Batch(1, [0, 2], [0.5, 0.5]), r"sizes\[0\] must be a whole number from 1 to 10,000"),
        (lambda: cp.Batch(1, [1, 2], [1]), "2 sizes but 1 probabilities"),
        (lambda: cp.JointArrival(1, {"A": 0}), "brings nobody"),
        (lambda: two(changeovers=[cp.Changeover("A", "C", exp(1))]), "no queue is named 'C'"),
        (lambda: two(changeovers=[cp.Changeover("A", "B", exp(1)), cp.Changeover(0, 1, exp(2))]), "given twice"),
        (lambda: two(route=cp.Priority(["A"])), "has queue 'B' 0 times"),
        (lambda: two(idle="stya"), "Did you mean 'stay'"),
        (lambda: two(*[{"discipline": "globally-gated"}] * 2, route="longest-queue"), "may never come back"),
        (lambda: cp.Empirical([]), "samples has 0 entries"),
        (lambda: cp.Empirical([1, -2]), r"samples\[1\] = -2 is negative"),
        (lambda: cp.Empirical([1, math.nan]), "must be a finite number"),
        (lambda: cp.Empirical(iter(lambda: 1.0, None)), "more than 1,000,000"),
        (lambda: queue(0.1, cp.Deterministic(0)), "service: this time cannot be 0"),
        (lambda: queue(0.1, patience=exp(1), order="ps"), "nobody's patience"),
        (lambda: exp(1).moment(-1), "k must be a whole number"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(cp.ModelError, match=message):
        make()


def test_moments_of_laws():
    samples = cp.Empirical(np.array([1, 2, 6]))
    assert (samples.mean(), samples.variance(), samples.moment(k=3)) == pytest.approx((3, 14 / 3, 75))
    assert cp.Lognormal(2, 0.5).variance() == 2
    assert cp.Weibull(2, 1).variance() == pytest.approx(4 / math.pi - 1)
    assert (cp.Uniform(0, 6).mean(), cp.Uniform(0, 6).variance(), cp.Erlang(4, 2).variance()) == pytest.approx(
        (3, 3, 1)
    )
    assert cp.Lomax(1.5, 1).variance() == math.inf


def test_routing_counts_in_the_load_and_patience_bears_any():
    with pytest.raises(cp.UnstableError, match=r"its load is 1\.2,"):
        cp.solve(cp.Model([queue(0.3, routing={0: 0.75})]))
    assert check_stability(cp.Model([queue(3.0, patience=exp(1), routing={0: 0.75})])).proven


@pytest.mark.parametrize("route", ["cyclic", "longest-queue"])
def test_a_set_up_for_each_customer_counts_in_the_load(route):
    def model(rate):
        return cp.Model([queue(rate, 1.0, cp.KLimited(1), setup=exp(1.0))] * 2, route)

    assert check_stability(model(0.24)).proven
    with pytest.raises(cp.UnstableError, match="set-ups"):
        check_stability(model(0.26))


def test_the_manual_has_the_table_of_the_allow_lists():
    assert feature_table.table() in (manual.ROOT / "docs/reference/models.md").read_text("utf-8")
