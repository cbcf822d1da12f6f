"""Everyday jobs against another tree, such as an earlier release: python -m benchmarks.everyday OTHER_TREE"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import jobs

HERE = Path(__file__).resolve().parents[1]
PARTS = "everyday", "heavy", "refusals", "first"


def run(tree, *arguments, **variables):
    variables = os.environ | {"PYTHONPATH": str(tree)} | variables
    return subprocess.check_output([sys.executable, *arguments], cwd=tree, env=variables)


def measured(tree, name):
    return json.loads(run(tree, HERE / "benchmarks" / "jobs.py", name))


def cost(found):
    return f"{found['seconds']:.2f} s, {found['peak'] / 1e9:.1f} GB"


def relative(sizes, values):
    return f"{np.max(np.abs(sizes / values)):.0e}"


def everyday(other):
    print("| job | this tree | its stated error | the other | their distance | ratio |\n|---|---|---|---|---|---|")
    ratios = []
    for job in jobs.EVERYDAY:
        ours, theirs = (measured(tree, job.__name__) for tree in (HERE, other))
        (values, errors), (others, _) = (np.transpose(found["figures"]) for found in (ours, theirs))
        ratios.append(theirs["seconds"] / ours["seconds"])
        cells = cost(ours), relative(errors, values), cost(theirs), relative(values - others, values)
        print(f"| {job.__name__} | {' | '.join(cells)} | {ratios[-1]:.1f} |", flush=True)
    print(f"\nThe geometric mean of the ratios is {statistics.geometric_mean(ratios):.1f}.")


def heavy(_):
    print("| model | this tree | its stated error |\n|---|---|---|")
    for name in jobs.HEAVY:
        found = measured(HERE, name)
        error = relative(*np.transpose(found["figures"])[::-1]) if found["figures"] else "refused"
        print(f"| {name} | {cost(found)} | {error} |", flush=True)


def refusals(other):
    print("| too large for 3 GB | this tree | the other | share |\n|---|---|---|---|")
    for name in jobs.TOO_LARGE:
        ours, theirs = (measured(tree, name) for tree in (HERE, other))
        cells = [f"{found['seconds']:.2f} s{', solved' * bool(found['figures'])}" for found in (ours, theirs)]
        print(f"| {name} | {' | '.join(cells)} | {ours['seconds'] / theirs['seconds']:.2f} |", flush=True)


def first(other):
    def cold(tree):
        with tempfile.TemporaryDirectory() as cache:
            start = time.perf_counter()
            run(tree, "-m", "ctmc_polling", "solve", "data/gallery/voice-and-data.toml", NUMBA_CACHE_DIR=cache)
            return time.perf_counter() - start

    ours, theirs = np.min([[cold(HERE), cold(other)] for _ in range(2)], axis=0)
    print(f"With no kernel cached, the first solve takes {ours:.1f} s against {theirs:.1f} s, or {ours / theirs:.2f}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    for part in options.parts:
        globals()[part](options.other.resolve())
        print()


if __name__ == "__main__":
    main()
