"""SuperLU on small chains, against GTH elimination."""

import numpy as np
import pytest

import ctmc_polling as cp
from ctmc_polling.chain.truncation.accuracy import grid_of
from ctmc_polling.markov.direct.pinned import Gth
from ctmc_polling.markov.direct.plain import SparseLu
from tests.support.models import exp, queue

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(40))
def test_every_probability_has_its_stated_error_or_it_declines(seed):
    draws = np.random.default_rng(seed)
    speeds = 10.0 ** draws.uniform(-3, 3, 4) if seed % 2 else np.ones(4)
    kinds = ["gated", "exhaustive", cp.KLimited(2), cp.Residing(exp(speeds[2]))]
    loads = draws.choice([1e-4, 0.2, 0.45, 0.7], 2)
    queues = [queue(float(loads[i] / speeds[i]), speeds[i], draws.choice(kinds), speeds[3]) for i in (0, 1)]
    chain = cp.build_chain(cp.Model(queues), cp.Truncation([14, 14]))
    try:
        found = SparseLu(chain.generator, grid_of(chain.space), np.ones_like)
    except (cp.ConvergenceError, cp.UnstableError):
        assert seed % 2 or loads.sum() > 0.5
        return
    assert found.pi == pytest.approx(Gth(chain.generator, None, np.ones_like).pi, rel=found.error, abs=0)


def test_a_small_model_needs_no_kernel_of_the_solvers():
    assert cp.solve(cp.load_example("voice-and-data")).solver.method == "sparse-lu"
