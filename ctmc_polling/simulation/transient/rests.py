"""The time to the first arrival of a stationary renewal stream."""

import numpy as np

from ctmc_polling.model import distributions as laws
from ctmc_polling.model.distributions import measured


def draw_rests(law: laws.Law, count: int, random: np.random.Generator) -> np.ndarray:
    """A random instant lies uniformly in a gap, which it picks in proportion to its length."""
    shares = 1 - random.random(count)
    match law:
        case laws.Lomax(shape=shape, scale=scale):
            return scale * np.expm1(random.standard_exponential(count) / (shape - 1))
        case laws.Erlang(stages=shape, mean=mean) | laws.Gamma(shape=shape, mean=mean):
            return shares * random.gamma(shape + 1, mean / shape, count)
        case laws.Uniform(low=low, high=high):
            return shares * np.sqrt(random.uniform(low**2, high**2, count))
        case measured.Lognormal():
            centre, spread = law.logarithm
            return shares * random.lognormal(centre + spread**2, spread, count)
        case measured.Weibull(shape=shape):
            return shares * law.scale * random.standard_gamma(1 + 1 / shape, count) ** (1 / shape)
    if atoms := law.atoms():
        values, chances = atoms
        return shares * random.choice(values, count, p=values * chances / (values @ chances))
    return _rests_in_phases(law.phases(), count, random)


def _rests_in_phases(phases: laws.Phases, count: int, random: np.random.Generator) -> np.ndarray:
    """From each phase in proportion to the time that a gap spends there."""
    spent = np.linalg.solve(-phases.generator.T, phases.initial).clip(min=0)
    ways = np.column_stack([phases.moves, phases.exits]).cumsum(axis=1)
    rests, running = np.zeros(count), np.arange(count)
    now = random.choice(len(spent), count, p=spent / spent.sum())
    while len(running):
        rates = ways[now, -1]
        rests[running] += random.standard_exponential(len(running)) / rates
        now = (ways[now] <= (random.random(len(running)) * rates)[:, None]).sum(axis=1)
        running, now = running[now < len(spent)], now[now < len(spent)]
    return rests
