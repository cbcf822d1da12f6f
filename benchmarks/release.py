"""This tree against another, such as an earlier release, in turns: python -m benchmarks.release OTHER_TREE"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import ctmc_polling as cp

ROUNDS = 2
REPEATS = 2


def best(task):
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)


def timings(names=None):
    """It uses only public names, so that it runs on either tree. `names` narrows the gallery."""
    from benchmarks.suite import SUITE
    from benchmarks.tools import load_kernels

    load_kernels()
    found = {"suite": {}, "gallery": {}}
    for name, (model, truncation) in SUITE.items():
        found["suite"][name] = best(lambda model=model, truncation=truncation: cp.solve(model, 1e-9, truncation))
    for file in sorted(Path("data/gallery").glob("*.toml")):
        if names and file.stem not in names:
            continue
        try:
            cp.solve(cp.load_model(file)).summary()
        except cp.UnsupportedError:
            continue
        found["gallery"][file.stem] = best(lambda file=file: cp.solve(cp.load_model(file)).summary())
    return found


def timed_in(tree, names=()):
    tree = Path(tree).resolve()
    variables = os.environ | {"PYTHONPATH": str(tree)}
    command = [sys.executable, Path(__file__).resolve(), "--gallery", *names]
    return json.loads(subprocess.check_output(command, cwd=tree, env=variables))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", nargs="?")
    parser.add_argument("--gallery", nargs="*", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.other is None:
        print(json.dumps(timings(options.gallery)))
        return
    runs = []
    for _ in range(ROUNDS):
        theirs = timed_in(options.other)
        runs.append((timed_in(Path(__file__).parents[1], theirs["gallery"]), theirs))
    for group in ("suite", "gallery"):
        print(f"\n| {group} | this tree | the other | ratio |\n|---|---|---|---|")
        ratios = []
        for name in runs[0][1][group]:
            ours, theirs = (min(run[side][group][name] for run in runs) for side in (0, 1))
            ratios.append(ours / theirs)
            print(f"| {name} | {ours:.3f} s | {theirs:.3f} s | {ratios[-1]:.2f} |")
        print(f"\nThe geometric mean is {statistics.geometric_mean(ratios):.2f}.")


if __name__ == "__main__":
    main()
