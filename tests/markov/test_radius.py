"""The radius of convergence, where U is far from normal."""

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp

import ctmc_polling as cp
from tests.support.models import birth_death


@pytest.mark.slow
@pytest.mark.study
def test_residing_queues_with_wide_caps():
    expansion = cp.perturb(cp.load_example("residing"), truncation=cp.Truncation(caps=[80, 80]))
    sizes = [np.abs(expansion.coefficient(m)).sum() for m in (200, 300, 450)]
    # Ratios at two orders cancel the power of m in c mᵅ R⁻ᵐ.
    by_coefficients = np.exp((2 * np.log(sizes[1]) - np.log(sizes[0]) - np.log(sizes[2])) / 50)
    assert expansion.radius == pytest.approx(by_coefficients, rel=3e-3)
    assert expansion.radius == pytest.approx(0.637, abs=1e-3)
    assert np.abs(expansion.series(0.6, 200) - expansion.at(0.6).pi).sum() < 1e-6
    with pytest.raises(cp.ConvergenceError, match="diverges"):
        expansion.series(0.645, 200)


@pytest.mark.slow
@pytest.mark.parametrize("size", [30, 120, 400])
def test_a_finite_queue_whose_arrivals_speed_up(size):
    """π(ε) has its poles where the load 0.25 + ε is a root of unity other than 1."""
    expansion = cp.markov.singular_perturbation(birth_death(size, 0.25, 1), birth_death(size, 1, 0))
    assert expansion.radius == pytest.approx(float(abs(mpmath.expjpi(2 / size) - 0.25)), rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [100, 400])
def test_a_pole_that_lives_in_rare_states(size):
    """The last state has the share 0.8 ** size / (1 + 5ε), up to a factor near 1, so there is a pole at −1/5."""
    change = sp.lil_array((size, size))
    change[-1, -2:] = 5, -5
    expansion = cp.markov.singular_perturbation(birth_death(size, 0.8, 1), change + birth_death(size, 0, 0.01))
    assert expansion.radius == pytest.approx(1 / 5.01, rel=5e-3)
