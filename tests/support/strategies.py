"""Hypothesis strategies for the parts of a model."""

import dataclasses

from hypothesis import strategies as st

import ctmc_polling as cp

means = st.floats(0.2, 1.0)
rates = st.floats(0.02, 0.15)
chances = st.floats(0.3, 0.9)
exponentials = st.builds(cp.Exponential, mean=means)
laws = st.one_of(
    exponentials,
    exponentials,
    st.builds(cp.Erlang, st.integers(1, 2), means),
    st.builds(cp.TwoMoment, means, st.sampled_from([0.7, 2.0])),
    st.just(cp.PhaseType([0.4, 0.6], [[-4, 1], [2, -3]])),
)
disciplines = st.one_of(
    st.sampled_from([cp.Exhaustive(), cp.Gated(), cp.Decrementing()]),
    st.builds(cp.KLimited, st.integers(1, 3), st.booleans()),
    *(st.builds(kind, chances) for kind in (cp.BinomialGated, cp.BinomialExhaustive, cp.Bernoulli, cp.BernoulliType)),
    st.builds(cp.TimeLimited, laws, st.booleans()),
    st.builds(cp.Residing, laws),
)


def arrivals(size):
    places = st.lists(rates, min_size=size, max_size=size)
    bursty = st.builds(lambda a, b: cp.Map([[-a - 0.3, 0.2], [0.1, -b - 0.1]], [[a, 0.1], [0, b]]), rates, rates)
    return st.one_of(st.builds(cp.ByPosition, places, places), bursty)


def routes(size):
    extra = st.lists(st.integers(0, size - 1), max_size=2)
    tables = extra.flatmap(lambda more: st.permutations([*range(size), *more])).map(cp.Table)
    rows = st.lists(chances, min_size=size, max_size=size).map(lambda row: [entry / sum(row) for entry in row])
    return st.one_of(st.just(cp.Cyclic()), tables, st.lists(rows, min_size=size, max_size=size).map(cp.Random))


@st.composite
def models(draw, sizes=(1, 2, 2, 3), plain=False):
    """Any model; with `plain`, only Poisson arrivals and cyclic order, and no global gate."""
    size = draw(st.sampled_from(sizes))
    switchovers = draw(st.sampled_from([laws, laws, st.none(), st.one_of(st.none(), laws)]))
    is_global = not plain and draw(st.integers(0, 7)) == 7
    queues = []
    for _ in range(size):
        queue = cp.Queue(
            arrival_rate=draw(rates),
            service=draw(laws),
            switchover=draw(switchovers),
            discipline=cp.GloballyGated() if is_global else draw(disciplines),
            capacity=draw(st.sampled_from([None, None, 1, 2])),
        )
        if not plain and draw(st.integers(0, 3)) == 3:
            queue = dataclasses.replace(queue, arrival_rate=None, arrivals=draw(arrivals(size)))
        queues.append(queue)
    return cp.Model(queues, cp.Cyclic() if plain else draw(routes(size)))


@st.composite
def truncations(draw, size):
    caps = draw(st.lists(st.integers(1, 5 - size), min_size=size, max_size=size))
    if draw(st.booleans()):
        return cp.Truncation(caps)
    weights = st.one_of(st.none(), st.lists(st.integers(0, 2), min_size=size, max_size=size))
    return cp.Truncation(caps, draw(st.integers(2, 4)), draw(weights))


picked = st.floats(0.6, 0.95)
branching_disciplines = st.one_of(
    st.sampled_from([cp.Exhaustive(), cp.Gated()]),
    *(st.builds(kind, picked) for kind in (cp.BinomialGated, cp.BinomialExhaustive)),
    st.builds(cp.BernoulliType, chances),
)


@st.composite
def branching_models(draw, sizes=(1, 2, 2, 2, 3)):
    """Models that both `solve` and `analyze` take."""
    size = draw(st.sampled_from(sizes))
    switchovers = draw(st.sampled_from([laws, laws, st.none(), st.one_of(st.none(), laws)]))
    is_global, queues = draw(st.integers(0, 5)) == 5, []
    for _ in range(size):
        queue = cp.Queue(
            arrival_rate=draw(rates) * 2 / max(size, 2),
            service=draw(laws if size < 3 else exponentials),
            switchover=draw(switchovers),
            discipline=cp.GloballyGated() if is_global else draw(branching_disciplines),
        )
        if not is_global and draw(st.integers(0, 4)) == 4:
            places = st.lists(rates, min_size=size, max_size=size)
            queue = dataclasses.replace(
                queue, arrival_rate=None, arrivals=draw(st.builds(cp.ByPosition, places, places))
            )
        queues.append(queue)
    return cp.Model(queues, draw(routes(size).filter(lambda route: not isinstance(route, cp.Random))))
