"""A method refuses whatever it does not list, and a built-in discipline is no more than its automaton."""

import dataclasses

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.model.arrivals import Arrivals
from ctmc_polling.model.disciplines import named
from tests.support.models import exp, queue

METHODS = [cp.solve, cp.analyze, lambda model: cp.simulate(model, 0, time=1e4), cp.transforms.conservation_law]
BUILT_IN = [
    cp.Exhaustive(),
    cp.Gated(),
    cp.GloballyGated(),
    cp.BinomialGated(0.3),
    cp.BinomialExhaustive(0.7),
    cp.BernoulliType(0.4),
    cp.BernoulliType(0),
    cp.KLimited(2),
    cp.KLimited(3, gated=True),
    cp.Bernoulli(0.5),
    cp.Decrementing(),
    cp.TimeLimited(exp(2.0)),
    cp.TimeLimited(exp(2.0), preemptive=False),
    cp.Residing(exp(2.0)),
]


@dataclasses.dataclass(frozen=True)
class Twins(Arrivals):
    def matrices(self, visiting, queue):
        return np.zeros((1, 1)), np.array([[0.2]])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Balking(cp.Queue):
    balks: float = 0.0


class Tiring(cp.Exponential):
    pass


class Backwards(cp.Cyclic):
    pass


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("model", "word"),
    [
        (cp.Model([cp.Queue(arrivals=Twins(), service=exp(1), discipline="gated")]), "Twins"),
        (cp.Model([Balking(arrival_rate=0.2, service=exp(1), discipline="gated", balks=0.5)]), "Balking"),
        (cp.Model([queue(0.2, Tiring(mean=1))]), "Tiring"),
        (cp.Model([queue(0.2)] * 2, Backwards()), "Backwards"),
    ],
    ids=["arrivals", "field", "law", "route"],
)
def test_a_made_up_feature_is_refused_by_every_method(method, model, word):
    with pytest.raises(cp.UnsupportedError, match=f"({word}|Poisson arrivals).*No other method"):
        method(model)


def twins(discipline, order="fcfs"):
    """The second has been through a model file."""
    models = [
        cp.Model([queue(0.2, 1.0, given, 0.5, order=order)] * 2) for given in (discipline, discipline.automaton())
    ]
    return models[0], cp.model_from_dict(models[1].to_dict())


@pytest.mark.slow
@pytest.mark.parametrize("order", ["lcfs", "sjf"])
@pytest.mark.parametrize("discipline", BUILT_IN, ids=repr)
def test_an_automaton_is_simulated_as_its_discipline(discipline, order):
    built_in, automaton = (cp.simulate(model, 3, time=1e5).waiting_time(0) for model in twins(discipline, order))
    assert abs(built_in.moment(2) - automaton.moment(2)) <= 1e-9 * built_in.moment(2)


@pytest.mark.slow
@pytest.mark.parametrize("discipline", BUILT_IN, ids=repr)
def test_an_automaton_is_solved_and_analysed_as_its_discipline(discipline):
    assert named(discipline.automaton()).automaton() == discipline.automaton()
    assert not isinstance(named(discipline.automaton()), cp.Automaton)
    built_in, automaton = (cp.solve(model, 1e-4).queue_lengths().mean() for model in twins(discipline))
    assert (abs(built_in - automaton) <= built_in.error + automaton.error).all()
    if discipline.kind not in ("k-limited", "bernoulli", "decrementing", "time-limited"):
        exact = cp.analyze(twins(discipline)[1]).queue_lengths().mean()
        assert (abs(exact - automaton) <= automaton.error).all()


def test_an_automaton_that_serves_beyond_its_gate_loses_nobody():
    """Each gate's customers go in reverse order. Any order has the mean wait of M/M/1 with vacations."""
    discipline = cp.Automaton(dict(cp.Exhaustive().automaton().modes), gate="visit")
    wait = cp.simulate(cp.Model([queue(0.5, 1.0, discipline, 1.0, order="lcfs")]), 0).waiting_time(0).mean()
    low, high = wait.interval(0.9999)
    assert low < 2 < high


def test_an_unknown_gate_is_named():
    with pytest.raises(cp.ModelError, match=r"unknown gate 'visits'\. Did you mean 'visit'"):
        cp.Automaton(dict(cp.Gated().automaton().modes), gate="visits")
