"""The solver that `solve` chooses, against each one forced: python -m benchmarks.choice"""

import argparse
import math

import ctmc_polling as cp
from benchmarks import many_queues, suite
from benchmarks.processes import STARTED, runs, timed
from ctmc_polling.model.io.gallery import gallery
from ctmc_polling.solving import SOLVERS

TOL = 1e-4
PATIENCE = 1.2  # times the automatic solve: the other solver is only run to see whether it is faster

MODELS = {name: cp.load_example(name) for name in gallery()}
MODELS |= {name: model for name, (model, _) in suite.SUITE.items()}
MODELS |= {name: case.model for name, case in many_queues.SUITE.items()}
MODELS = {name: model for name, model in MODELS.items() if all(each.takes(model) for each in SOLVERS.values())}


def solving(name, solver):
    for each in SOLVERS:
        cp.solve(cp.load_example("traffic-light"), 1e-2, solver=each)
    yield STARTED
    try:
        solution, seconds = timed(lambda: cp.solve(MODELS[name], TOL, solver=solver))
        yield seconds, "tensor" if solution.solver.method == "tensor-train" else "sparse"
    except (cp.TooLargeError, cp.ConvergenceError):
        yield math.inf, "refused"


def row(name):
    (chosen,) = runs(solving, name, None)
    other = "sparse" if chosen.value == "tensor" else "tensor"
    try:
        (seconds, *_), *_ = runs(solving, name, other, limit=PATIENCE * chosen.seconds + 0.5)
        cell = "refused" if seconds == math.inf else f"{seconds:.2f}"
    except TimeoutError:
        seconds, cell = math.inf, "slower"
    print(
        f"| `{name}` | {chosen.value} | {chosen.seconds:.2f} | {cell} | {max(chosen.seconds / seconds, 1):.1f} |",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MODEL", default=list(MODELS), help="all that both solvers take")
    print("| Model | Choice | Seconds | The other solver | Over the faster |\n" + "|---" * 5 + "|")
    for name in parser.parse_args().names:
        row(name)
