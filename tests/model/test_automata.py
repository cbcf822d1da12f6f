"""Disciplines that users write."""

import pickle

import pytest

import ctmc_polling as cp
from ctmc_polling import Automaton, Decide, Move, Serve, Wait
from tests.support import manual, naive
from tests.support.models import column, exp, pair, queue

IF_ANYONE = Decide([Move("serve", when="length > 0"), Move("leave")])


@pytest.fixture(scope="module")
def threshold():
    code = manual.examples("docs/guide/disciplines.md")[0]
    assert len(code.splitlines()) <= 25
    names = {}
    exec(code, names)
    return names["threshold"]


@pytest.mark.parametrize("switchovers", [(0.5, 0.25), (None, None)])
def test_the_manuals_threshold_discipline_equals_the_naive_chain(threshold, switchovers):
    model = pair(threshold("Q2", 2), "gated", switchovers)
    naive.assert_same_chain(model, cp.Truncation([5, 5], total=8), [naive.Threshold(1, 2), cp.Gated()])


def test_waits_allow_for_later_arrivals_that_another_queue_reacts_to(threshold):
    solution = cp.solve(pair(threshold("Q2", 1), "exhaustive"), tol=1e-10)
    waits = [solution.waiting_time(i).mean() for i in range(2)]
    assert waits == pytest.approx(column(solution.summary(), "mean_wait"), rel=1e-8)


def test_an_automaton_is_plain_data(threshold):
    model = pair(threshold("Q2", 2), cp.Residing(exp(1)).automaton())
    assert cp.model_from_dict(model.to_dict()) == model == pickle.loads(pickle.dumps(model))
    assert hash(cp.model_from_dict(model.to_dict())) == hash(model)


def test_a_threshold_beyond_the_usual_caps_is_seen():
    """The N-policy adds (N − 1) / 2 to the mean length of M/M/1 (Yadin and Naor)."""
    policy = Automaton(
        {
            "count": Decide([Move("serve", when="length >= 200"), Move("sleep")]),
            "sleep": Wait(on_arrival="count"),
            "serve": Serve(then="next"),
            "next": IF_ANYONE,
        }
    )
    solution = cp.solve(cp.Model([queue(0.5, 1.0, policy)]), tol=1e-9)
    assert solution.queue_lengths().mean()[0] == pytest.approx(1 + 199 / 2, rel=1e-9)


def test_a_set_up_time_is_a_switchover_before_the_visit():
    modes = {
        "start": Decide([Move("set up", timer=exp(0.7))]),
        "set up": Wait(on_timer="next"),
        "next": IF_ANYONE,
    }
    solution = cp.solve(cp.Model([queue(0.5, 1.0, Automaton(modes | {"serve": Serve(then="next")}))]), tol=1e-9)
    assert solution.queue_lengths().mean()[0] == pytest.approx(1 + 0.5 * 0.7, rel=1e-9)


def test_a_counter_that_lasts_between_visits():
    """Serving at every other visit is one visit per two switchovers."""
    turn = Decide([Move("leave", when="skip == 1", do="skip = 0"), Move("next", do="skip = 1")])
    every_other = Automaton({"turn": turn, "next": IF_ANYONE, "serve": Serve(then="next")})
    solution = cp.solve(cp.Model([queue(0.5, 1.0, every_other, 1.0)]), tol=1e-9)
    assert solution.queue_lengths().mean()[0] == pytest.approx(1 + 0.5 * 1.5, rel=1e-9)


def test_preemption_by_an_arrival_gives_priority():
    """The high class sees M/M/1 alone."""
    modes = {"next": Decide([Move("serve", when="length > 0 and length['high'] == 0"), Move("leave")])}
    low = Automaton(modes | {"serve": Serve(then="next", on_arrival="next")})
    model = cp.Model([queue(0.3, 1.0, name="high"), queue(0.2, cp.Erlang(2, 1.0), low)])
    assert cp.solve(model, tol=1e-9).queue_lengths().mean()[0] == pytest.approx(0.3 / 0.7, rel=1e-9)


SERVE = {"serve": Serve(then="start")}


@pytest.mark.parametrize(
    ("modes", "message"),
    [
        ({"start": IF_ANYONE, "spare": Serve(then="leave"), **SERVE}, "mode 'spare' is unreachable"),
        (
            {"start": Decide([Move("serve", when="length < 0"), Move("leave")]), **SERVE},
            "'serve' is unreachable",
        ),
        (
            {"a": Decide([Move("b")]), "b": Decide([Move("a", chance=0.5), Move("leave")])},
            "loop '[ab]' -> '[ab]' -> .* no time",
        ),
        (
            {"start": Decide([Move("leave", do="c = length - 1")])},
            "mode 'start' can take the counter 'c' below zero",
        ),
        ({"start": Decide([Move("leave", do="c -= 1")])}, "counter 'c' below zero"),
        (
            {"start": Decide([Move("serve", chance=0.5), Move("leave")]), **SERVE},
            "'serve' can be entered with an empty queue",
        ),
        ({"start": Decide([Move("leave", do="c += 1")])}, "'c' can grow without bound"),
        ({"start": Decide([Move("leave", when="length > 0")])}, "no move applies"),
        ({"start": Decide([Move("serv")]), **SERVE}, "no mode 'serv'. Did you mean 'serve'"),
        (
            {"start": Decide([Move("leave", when="lenght > 0"), Move("leave")])},
            "'lenght' is read, but no move sets it",
        ),
        ({"start": Wait(on_timer="leave")}, "no timer running"),
        ({"start": Wait(on_arrival="start")}, "never ends"),
        ({"start": Decide([Move("leave", do="length = 0")])}, "only arrivals and services"),
        ({"start": Decide([Move("leave", when="length * length[0] > 1")])}, "multiplies two variables"),
        ({"start": Decide([Move("leave", when="open('x') > 0")])}, "not a whole number"),
        ({"start": Decide([Move("leave", when="length >")])}, "cannot be read"),
    ],
)
def test_a_bad_definition_is_refused_when_it_is_made(modes, message):
    with pytest.raises(cp.ModelError, match=message):
        Automaton(modes)


def test_a_guard_on_a_queue_that_the_model_lacks(threshold):
    with pytest.raises(cp.ModelError, match="queue 'Q1': discipline: no queue is named 'Q3'"):
        pair(threshold("Q3", 2), "gated")


@pytest.mark.parametrize(
    ("discipline", "is_ignored"),
    [
        (Automaton({"start": IF_ANYONE, "serve": Serve(then="start")}), True),
        (cp.load_example("actuated-junction").queues[0].discipline, True),
        (
            Automaton({"start": Decide([Move("serve", when="length > 1"), Move("leave")]), "serve": Serve("start")}),
            False,
        ),
        (Automaton({"start": IF_ANYONE, "serve": Serve(then="start", on_arrival="leave")}), False),
        (cp.Decrementing(), False),
    ],
)
def test_later_arrivals_are_ignored_by_a_rule_that_only_asks_if_the_queue_is_empty(discipline, is_ignored):
    assert discipline.ignores_later_arrivals == is_ignored
