"""The cost of the transform route, from the model to the answer: python -m benchmarks.transforms"""

import time

import numpy as np

import ctmc_polling as cp

DISCIPLINES = [cp.Gated(), cp.Exhaustive(), cp.GloballyGated(), cp.BinomialGated(0.5), cp.BernoulliType(0.5)]


def best_of_three(task):
    times = []
    for _ in range(3):
        start = time.perf_counter()
        result = task()
        times.append(time.perf_counter() - start)
    return result, min(times)


def model_of(loads, services, switchovers, discipline):
    return cp.Model(
        [
            cp.Queue(
                arrival_rate=load / law.mean, service=law, switchover=cp.Exponential(mean=s), discipline=discipline
            )
            for load, law, s in zip(loads, services, switchovers, strict=True)
        ]
    )


def row(discipline):
    random = np.random.default_rng(1)
    services = [cp.Gamma(random.uniform(0.5, 3), random.uniform(0.2, 2)) for _ in range(100)]
    many = model_of(0.99 * random.dirichlet([2] * 100), services, random.uniform(0.01, 0.1, 100), discipline)

    def mean_waits():
        analysis = cp.analyze(many)
        return [analysis.waiting_time(name).mean() for name in many.names]

    (waits, wait_time), (weights, value) = best_of_three(mean_waits), cp.transforms.conservation_law(many)
    two = model_of([0.5, 0.4], [cp.Exponential(mean=1)] * 2, [0.5, 0.25], discipline)
    (_, errors), joint_time = best_of_three(lambda: cp.analyze(two).queue_lengths().to_array([64, 64], error=True))
    cells = [
        f"{wait_time:.2f} s",
        f"{abs(weights @ waits / value - 1):.0e}",
        f"{joint_time:.2f} s",
        f"{errors.max():.0e}",
    ]
    return f"| {discipline.kind} | {' | '.join(cells)} |"


if __name__ == "__main__":
    print("| discipline | 100 mean waits | gap to the conservation law | 64 × 64 probabilities | their error |")
    print("|---|---|---|---|---|")
    print("\n".join(map(row, DISCIPLINES)))
