"""A machine that makes several products, with measured times and a full table of set-up times."""

import numpy as np

import ctmc_polling as cp


def set_up_times(kind, size, draws):
    """[from, to]. Families give many equally quick rounds, and nearly equal times leave the order to the queues."""
    if kind == "places":
        places = draws.random((size, 2))
        return 0.1 + np.linalg.norm(places[:, None] - places, axis=2)
    if kind == "families":
        family = np.arange(size) % 3
        return np.where(family[:, None] == family, 0.2, 1.0)
    return {
        "any": draws.uniform(0.1, 1.5, (size, size)),
        "quarters": 0.25 * draws.integers(1, 5, (size, size)),
        "nearly equal": 1 + 0.03 * draws.random((size, size)),
    }[kind]


def products(size, kind="any", seed=0, load=0.8):
    """The model and its set-up times."""
    draws = np.random.default_rng(seed)
    times = set_up_times(kind, size, draws)
    queues = []
    for i, share in enumerate(draws.dirichlet(np.full(size, 2.0))):
        samples = draws.gamma(4, draws.uniform(0.03, 0.4), 200)
        service = cp.Empirical(samples.tolist())
        queues.append(
            cp.Queue(name=f"P{i}", arrival_rate=load * share / samples.mean(), service=service, discipline="exhaustive")
        )
    pairs = [(i, j) for i in range(size) for j in range(size) if i != j]
    return cp.Model(queues, changeovers=[cp.Changeover(i, j, cp.Deterministic(times[i, j])) for i, j in pairs]), times
