"""A truncation never holds the server or a queue for ever."""

import numpy as np
import pytest

import ctmc_polling as cp
from tests.support.models import queue

pytestmark = pytest.mark.slow

SERVE = cp.Move("serve", when="length > 0")
EMPTYING = {"next": cp.Decide([SERVE, cp.Move("leave")]), "serve": cp.Serve(then="next")}


def or_wait(*moves):
    modes = {"next": cp.Decide([*moves, cp.Move("idle")]), "serve": cp.Serve(then="next")}
    return cp.Automaton(modes | {"idle": cp.Wait(on_arrival="next")})


def leave_for(other):
    return cp.Move("leave", when=f"length[{other}] >= 1")


def only_beside(other, least, or_else):
    """Empties its queue only if the other one holds so many."""
    modes = {"look": cp.Decide([cp.Move("next", when=f"length[{other}] >= {least}"), cp.Move(or_else)])}
    return cp.Automaton(modes | ({"idle": cp.Wait(on_arrival="look")} if or_else == "idle" else {}) | EMPTYING)


PRIORITY = cp.Model(
    [queue(0.3, 1.0, rule, 0.5) for rule in (or_wait(SERVE, leave_for(1)), or_wait(leave_for(0), SERVE))]
)


@pytest.mark.parametrize("truncation", [None, cp.Truncation(total=60)])
def test_a_server_that_waits_for_any_arrival(truncation):
    """The waits are from a chain of this model that was written by hand."""
    waits = cp.solve(PRIORITY, truncation=truncation).summary().columns["mean_wait"]
    assert waits == pytest.approx([1.32811, 4.78740], abs=1e-5, rel=0)
    assert (waits.error < 1e-4).all()


@pytest.mark.parametrize(
    "model",
    [
        PRIORITY,
        cp.Model([queue(0.2, 1.0, only_beside(1, 1, "leave"), 0.5), queue(0.25, 1.0, "exhaustive", 0.5)]),
        cp.Model([queue(0.2, 1.0, only_beside(1, 2, "idle"), 0.5), queue(0.2, 1.0, "gated", 0.5)]),
        cp.Model([queue(0.2, 1.0, only_beside(1, 2, "idle"), 0.5, capacity=7), queue(0.1, 1.0, "gated", 0.5)]),
    ],
)
def test_every_queue_is_served_as_in_a_simulation(model):
    solution, simulation = cp.solve(model, 1e-4), cp.simulate(model, 1, precision=0.02)
    for ask in (lambda law: law.mean(), lambda law: law.icdf(0.9)):
        for position in range(2):
            low, high = ask(simulation.waiting_time(position)).interval(0.9999)
            assert low < ask(solution.waiting_time(position)) < high
    assert np.isfinite(solution.sensitivity().rows[0]["d_mean_wait"])
