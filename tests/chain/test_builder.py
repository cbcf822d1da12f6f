"""The assembly kernel, the numbering of states, and their count."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctmc_polling as cp
from benchmarks.suite import SUITE
from ctmc_polling.approximation.region import Region
from ctmc_polling.chain.build.sizing import measure
from ctmc_polling.chain.build.tables import tabulate
from ctmc_polling.dynamics.server import compose
from tests.support import strategies
from tests.support.models import exp, pair, queue
from tests.support.naive import assert_same_chain


@pytest.mark.slow
@settings(max_examples=150)
@given(st.data())
def test_generator_equals_the_naive_one(data):
    model = data.draw(strategies.models())
    assert_same_chain(model, data.draw(strategies.truncations(len(model.queues))))


@pytest.mark.parametrize("route", ["cyclic", cp.Table([1, 0, 1]), cp.Random([[0.2, 0.8], [0.6, 0.4]])])
@pytest.mark.parametrize("discipline", [cp.BinomialGated(0.05), cp.BinomialExhaustive(0.3), cp.GloballyGated()])
def test_loops_that_take_no_time_are_summed(discipline, route):
    assert_same_chain(pair(discipline, switchovers=(None, None), route=route), cp.Truncation([4, 3]))


@pytest.mark.slow
def test_a_wide_binomial_draw_outgrows_the_first_buffers():
    assert_same_chain(cp.Model([queue(0.5, 1.0, cp.BinomialGated(0.4), 1.0)]), cp.Truncation([70]))


@pytest.mark.slow
@given(st.data())
def test_count_before_allocating_is_the_number_of_states(data):
    model = data.draw(strategies.models())
    truncation = data.draw(strategies.truncations(len(model.queues)))
    counted = measure(tabulate(compose(model)), Region.of(model, truncation)).states
    assert counted == cp.build_chain(model, truncation).states


@pytest.mark.parametrize(
    ("name", "states"),
    [
        ("residing-2", 2 * 601**2),
        ("limited-2", 752_502),
        ("limited-3", 1_386_168),
        ("ring-16", 3 * 16 * 2**15),
    ],
)
def test_benchmark_chains_have_no_spare_states(name, states):
    model, truncation = SUITE[name]
    assert measure(tabulate(compose(model)), Region.of(model, truncation)).states == states


def test_rows_written_by_several_tasks_sum_to_zero():
    chain = cp.build_chain(pair("gated"), cp.Truncation(total=70))
    assert chain.states > 100_000
    assert chain.generator.indices.dtype == np.int32
    assert np.abs(chain.generator.sum(axis=1)).max() < 1e-15
    assert chain.queue_lengths.sum(axis=1).max() == 70


def test_every_state_has_its_own_description():
    timed = cp.TimeLimited(cp.Erlang(2, 1.0), preemptive=False)
    model = cp.Model([queue(0.1, cp.Erlang(2, 1.0), timed, cp.Erlang(2, 1.0)), queue(0.1, 1, "gated", name="b")])
    chain = cp.build_chain(model, cp.Truncation(total=3))
    described = {chain.describe(state) for state in range(chain.states)}
    assert len(described) == chain.states
    assert "serving b; Q1 has 1; b has 2 (left = 1)" in described
    with pytest.raises(cp.ModelError, match="not a state"):
        chain.describe(chain.states)


def test_an_endless_loop_in_no_time_is_named():
    model = cp.Model([queue(0.1, 1.0, cp.BinomialGated(0.0), capacity=2)])
    with pytest.raises(cp.ModelError, match="for ever in no time"):
        cp.solve(model)


@pytest.mark.parametrize(
    ("truncation", "message"),
    [
        (lambda: None, "nothing bounds queue 'Q1'"),
        (lambda: cp.Truncation([5, None]), "nothing bounds queue 'Q2'"),
        (lambda: cp.Truncation([5]), "1 caps, but the model has 2"),
        (lambda: cp.Truncation([5, -1]), r"caps\[1\] must be a whole number"),
        (lambda: cp.Truncation([5, 5], weights=[1, 2]), "no total"),
        (lambda: [5, 5], "must be a Truncation"),
    ],
)
def test_bad_truncation(truncation, message):
    with pytest.raises(cp.ModelError, match=message):
        cp.build_chain(pair("gated"), truncation())


@pytest.mark.parametrize("truncation", [cp.Truncation(total=10**9), cp.Truncation([10**6, 10**6])])
def test_a_huge_truncation_is_refused_before_allocating(truncation):
    with pytest.raises(cp.TooLargeError, match=r"needs about .* states"):
        cp.build_chain(pair("gated", cp.Residing(exp(1))), truncation)
