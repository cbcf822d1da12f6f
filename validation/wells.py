"""Chains and models whose regimes rarely meet, against an exact law or plain GTH: python -m validation.wells"""

import argparse
import collections

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import as_strided
from scipy.sparse import csgraph

import ctmc_polling as cp
from tests.support.models import column, exp, queue

# Of the reference. Rounding the rates moves a law by about this much, and a comparison rounds too.
REFERENCE_ERROR = 1e-13
OTHER_CAP = 24  # of a queue at a load of at most 0.03, whose tail is then far below that error


def plain_gth(generator):
    """Grassmann, Taksar and Heyman on a band, in extended precision, for a generator with one closed class."""
    generator = sp.csr_array(generator)
    _, classes = csgraph.connected_components(generator, connection="strong")
    rows, columns = generator.nonzero()
    (closed,) = set(classes) - set(classes[rows[classes[rows] != classes[columns]]])
    states = np.flatnonzero(classes == closed)
    states = states[csgraph.reverse_cuthill_mckee(abs(generator + generator.T)[states][:, states], True)]
    rates = sp.coo_array(generator[states][:, states])
    size, band = len(states), max(int(np.abs(rates.row - rates.col).max()), 1)
    store = np.zeros((2 * band + 1) * size, np.longdouble)
    matrix = as_strided(store[band:], (size, size), (2 * band * store.itemsize, store.itemsize))
    matrix[rates.row, rates.col] = rates.data
    for last in range(size - 1, 0, -1):
        rest = slice(max(last - band, 0), last)
        matrix[rest, last] /= matrix[last, rest].sum()
        matrix[rest, rest] += np.outer(matrix[rest, last], matrix[last, rest])
    times = np.ones(size, np.longdouble)
    for last in range(1, size):
        rest = slice(max(last - band, 0), last)
        times[last] = times[rest] @ matrix[rest, last]
    law = np.zeros(generator.shape[0])
    law[states] = times / times.sum()
    return law


def from_rates(rates):
    return sp.csr_array(rates - sp.diags_array(rates.sum(axis=1)))


def line(up, down):
    return from_rates(sp.diags_array([np.array(down, float), np.array(up, float)], offsets=[-1, 1]))


def landscape(shape, random):
    """A potential with two or three wells of about equal depth, from 2 to 300 nats."""
    count = random.integers(2, 4)
    centres = random.uniform(0, 1, (count, len(shape)))
    centres[:, 0] = (np.arange(count) + random.uniform(0.2, 0.8, count)) / count
    places = np.indices(shape).reshape(len(shape), -1).T / np.maximum(np.array(shape) - 1, 1)
    distances = np.linalg.norm(places[:, None] - centres, axis=2) * 2 * count
    depth = min(np.exp(random.uniform(np.log(2), np.log(300))), 3 * shape[0])
    return (depth * distances ** random.choice([1, 1.5]) + random.uniform(0, 3, count)).min(axis=1).clip(max=600)


def chain_on(shape, random):
    """A walk on a grid whose law is exp(−potential), in shuffled order. Flows round squares make it irreversible."""
    potential = landscape(shape, random)
    size, numbers = len(potential), np.arange(len(potential)).reshape(shape)
    sources, targets, rates = [], [], []

    def connect(source, target, speed, height):
        sources.append(source)
        targets.append(target)
        rates.append(speed * np.exp(potential[source] - height))

    for axis in range(len(shape)):
        low, high = np.delete(numbers, -1, axis).ravel(), np.delete(numbers, 0, axis).ravel()
        speed = 10 ** random.uniform(-1, 1) * random.uniform(0.5, 2, len(low))
        connect(low, high, speed, np.maximum(potential[low], potential[high]))
        connect(high, low, speed, np.maximum(potential[low], potential[high]))
    if len(shape) > 1 and random.random() < 0.5:
        square = [part.ravel() for part in (numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:])]
        speed = random.uniform(0, 5, len(square[0]))
        for corner in range(4):
            connect(square[corner - 1], square[corner], speed, potential[square].max(axis=0))

    shuffle = random.permutation(size)
    entries = shuffle[np.concatenate(sources)], shuffle[np.concatenate(targets)]
    law = np.empty(size)
    law[shuffle] = np.exp(potential.min() - potential)
    return from_rates(sp.csr_array((np.concatenate(rates), entries), (size, size))), law / law.sum()


def on_a_line(random):
    return chain_on((int(10 ** random.uniform(1.5, 4.3)),), random)


def on_a_grid(random):
    return chain_on(tuple(random.integers([20, 3], [200, 90])), random)


def on_a_wide_grid(random):
    """Too wide for elimination to be tried first."""
    return chain_on((random.integers(10, 16), 5, 5, 5, 4), random)


def saturated(random):
    """Overloaded queues with capacities, each of which holds the server for ages."""
    size = random.choice([2, 2, 2, 3])
    most = 36 if size == 2 else 7
    disciplines = ["exhaustive"] * 4 + [cp.TimeLimited(exp(1e12)), cp.Bernoulli(1 - 1e-9)]
    queues = [
        queue(
            float(np.exp(random.uniform(0.1, 2.5))),
            discipline=disciplines[random.integers(6)],
            switchover=random.uniform(0.05, 1),
            capacity=int(random.integers(most // 2, most + 1)),
        )
        for i in range(size)
    ]
    return cp.Model([queues[0]] * size if random.random() < 0.3 else queues)


def slowing(threshold):
    """Exhaustive service that turns 1-limited, and too slow, above a threshold."""
    moves = [cp.Move("one", when=f"length > {threshold}"), cp.Move("all", when="length > 0"), cp.Move("leave")]
    return cp.Automaton({"next": cp.Decide(moves), "all": cp.Serve(then="next"), "one": cp.Serve(then="leave")})


def pausing(threshold):
    """Exhaustive service with a long pause before each service above a threshold."""
    moves = [cp.Move("serve", when="length > 0"), cp.Move("leave")]
    return cp.Automaton(
        {
            "next": cp.Decide([cp.Move("pause", when=f"length > {threshold}", timer=exp(30)), *moves]),
            "serve": cp.Serve(then="next"),
            "pause": cp.Wait(on_timer="resume"),
            "resume": cp.Decide(moves),
        }
    )


def counting(threshold):
    """Gated service that turns 1-limited if the gate holds more than a threshold."""
    return cp.Automaton(
        {
            "start": cp.Decide([cp.Move("look", do="left = length")]),
            "look": cp.Decide([cp.Move("one", when=f"left > {threshold} and length > 0"), cp.Move("next")]),
            "next": cp.Decide([cp.Move("all", when="left > 0 and length > 0", do="left -= 1"), cp.Move("leave")]),
            "all": cp.Serve(then="next"),
            "one": cp.Serve(then="leave"),
        }
    )


def with_a_threshold(random):
    """A queue that collapses above a threshold, with a capacity near the one at which both regimes weigh the same."""
    rate, walk = random.uniform(0.25, 0.55), random.uniform(3.5, 6)
    discipline, has_other = random.choice([slowing, pausing, counting]), random.random() < 0.4
    threshold = int(random.integers(8, 25 if discipline is counting else 90))
    rise = np.log(rate * (31 if discipline is pausing else 1 + walk))
    capacity = threshold + min(int(threshold * -np.log(rate) / rise * random.uniform(0.5, 1.8)), 300) + 2
    queues = [queue(rate, 1.0, discipline(threshold), walk, capacity=capacity)]
    if has_other and discipline is slowing:
        queues.append(queue(random.uniform(0.002, 0.01), 0.5, "exhaustive", 0.1))
    return cp.Model(queues)


CHAINS = {"lines": on_a_line, "grids": on_a_grid, "wide grids": on_a_wide_grid}
MODELS = {"saturated queues": saturated, "thresholds": with_a_threshold}


def errors_of_a_chain(generator, exact):
    """The true error and the stated one."""
    pi, report = cp.markov.stationary(generator, report=True)
    return np.abs(pi - exact).sum(), report.error


def errors_of_a_model(model):
    solution = cp.solve(model)
    chain = cp.build_chain(model, cp.Truncation([each.capacity or OTHER_CAP for each in model.queues]))
    pi = plain_gth(chain.generator)
    exact = np.zeros(chain.queue_lengths.max(axis=0) + 1)
    np.add.at(exact, tuple(chain.queue_lengths.T), pi)
    found = solution.queue_lengths().pmf(np.moveaxis(np.indices(exact.shape), 0, -1))
    means = pi @ chain.queue_lengths
    gaps = np.abs(column(solution.summary(), "mean_length") / means - 1)
    return max(np.abs(found - exact).sum() / 2, *gaps), solution.error.estimate


def outcome(family, seed):
    """The true error over the stated one, or None for a refusal."""
    random = np.random.default_rng([seed, len(family)])
    try:
        if family in CHAINS:
            true, stated = errors_of_a_chain(*CHAINS[family](random))
        else:
            true, stated = errors_of_a_model(MODELS[family](random))
    except cp.PollingError:
        return None
    return true / (stated + REFERENCE_ERROR)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 400], metavar=("FIRST", "END"))
    parser.add_argument("--families", nargs="+", default=[*CHAINS, *MODELS], choices=[*CHAINS, *MODELS])
    arguments = parser.parse_args()
    for family in arguments.families:
        verdicts, largest = collections.Counter(right=0, refused=0, wrong=0), 0.0
        for seed in range(*arguments.seeds):
            ratio = outcome(family, seed)
            verdict = "refused" if ratio is None else "right" if ratio <= 1 else "wrong"
            verdicts[verdict] += 1
            largest = max(largest, ratio or 0)
            if verdict != "right":
                print(f"{family}, seed {seed}: {verdict}", flush=True)
        print(f"{family}: {dict(verdicts)}; true error over stated at most {largest:.2g}", flush=True)
