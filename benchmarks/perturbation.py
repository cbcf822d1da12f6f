"""The cost of an expansion and of all sensitivities: python -m benchmarks.perturbation"""

import ctmc_polling as cp
from benchmarks.processes import peak_memory, timed
from benchmarks.suite import SUITE


def main():
    model, truncation = SUITE["limited-3"]
    cp.solve(model, 1e-9, cp.Truncation(total=20)).sensitivity()  # loads the kernels

    expansion, setup = timed(lambda: cp.perturb(SUITE["residing-2"][0], truncation=cp.Truncation([707, 707])))
    _, terms = timed(lambda: expansion.coefficient(20))
    print(
        f"20 coefficients on {expansion.chain.states:,} states: {setup:.1f} s of setup, then {terms:.1f} s; "
        f"peak memory {peak_memory() / 1e9:.2f} GB"
    )
    expansion = None

    solving = min(timed(lambda: cp.solve(model, 1e-9, truncation))[1] for _ in range(2))
    solution = cp.solve(model, 1e-9, truncation)
    table, seconds = timed(solution.sensitivity)
    print(
        f"{2 * len(table.to_dict()['derivatives'])} sensitivities of limited-3: {seconds:.1f} s, "
        f"which is {seconds / solving:.1f} times one solve of {solving:.1f} s"
    )


if __name__ == "__main__":
    main()
