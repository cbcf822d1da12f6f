"""The kernel for laps of the infinite product, against the same laps in NumPy."""

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.transforms.branching.compiled import CompiledCycle
from tests.support.models import exp, queue

LAWS = [exp(1), cp.Erlang(3, 0.7), cp.Deterministic(0.9), cp.Hyperexponential([0.1, 0.9], [0.2, 4])]
KINDS = ["gated", "exhaustive", cp.BinomialGated(0.6), cp.BinomialExhaustive(0.3), *map(cp.BernoulliType, (0.2, 0.999))]


def branching(seed):
    draws = np.random.default_rng(seed)
    size, is_global = draws.integers(1, 6), seed % 4 == 0
    rates = draws.dirichlet(np.ones(size)) * draws.choice([1e-6, 0.5, 0.97])
    queues = [
        queue(rate, draws.choice(LAWS), "globally-gated" if is_global else draws.choice(KINDS), draws.choice(LAWS))
        for rate in rates.tolist()
    ]
    route = cp.Table([*range(size), size // 2]) if seed % 4 == 1 else cp.Cyclic()
    return cp.analyze(cp.Model(queues, route))._branching, draws


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize("scale", [1e-9, 1.0, 300.0])
def test_laps_agree_in_every_digit_that_rounding_leaves(seed, scale):
    product, draws = branching(seed)
    shape = product.cycle.types, 2, 45
    plain = scale * draws.random(shape) * np.exp(1.5j * draws.uniform(-1, 1, shape))
    fast, total = plain.copy(), 0
    for _ in range(3):
        total = product.joined(total, product.lap(plain))
    assert CompiledCycle.of(product.cycle).laps(fast, 3) == pytest.approx(total, rel=1e-11, abs=0)
    assert fast == pytest.approx(plain, rel=1e-11, abs=0)


@pytest.mark.slow
def test_a_busy_period_beyond_the_domain_is_left_to_numpy():
    cycle = cp.analyze(cp.Model([queue(0.3, switchover=1.0)] * 2))._branching.cycle
    points = np.full((2, 3), -0.1 + 0.1j)
    assert CompiledCycle.of(cycle).laps(points, 2) is None
    assert (points == -0.1 + 0.1j).all()
