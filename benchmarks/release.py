"""This tree against another, such as an earlier release, in turns: python -m benchmarks.release OTHER_TREE

A shared machine's speed drifts within seconds. So the trees take turns at each solve, and the median ratio counts.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import ctmc_polling as cp
from benchmarks.suite import SUITE

ROUNDS = 7


def serve():
    """Time each job that comes in, by public names only, so that either tree can."""
    for job in map(str.strip, sys.stdin):
        start = time.perf_counter()
        try:
            if job in SUITE:
                cp.solve(SUITE[job][0], 1e-9, SUITE[job][1])
            else:
                cp.solve(cp.load_model(job)).summary()
        except cp.UnsupportedError:
            start = float("nan")
        print(time.perf_counter() - start, flush=True)


def server_in(tree):
    command = [sys.executable, Path(__file__).resolve()]
    variables = os.environ | {"PYTHONPATH": str(tree)}
    return subprocess.Popen(command, cwd=tree, env=variables, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def seconds(server, job):
    print(job, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def compare(title, jobs, ours, theirs):
    print(f"\n| {title} | this tree | the other | ratio |\n|---|---|---|---|")
    ratios = []
    for job in jobs:
        if not seconds(theirs, job) + seconds(ours, job) > 0:  # this loads the kernels, and finds what is refused
            continue
        rounds = [(seconds(ours, job), seconds(theirs, job)) for _ in range(ROUNDS)]
        ratios.append(statistics.median(mine / other for mine, other in rounds))
        mine, other = map(min, zip(*rounds, strict=True))
        print(f"| {Path(job).stem} | {mine:.3f} s | {other:.3f} s | {ratios[-1]:.2f} |", flush=True)
    print(f"\nThe geometric mean is {statistics.geometric_mean(ratios):.2f}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", nargs="?", type=lambda text: Path(text).resolve())
    other = parser.parse_args().other
    if other is None:
        return serve()
    with server_in(Path(__file__).resolve().parents[1]) as ours, server_in(other) as theirs:
        compare("suite", SUITE, ours, theirs)
        return compare("gallery", sorted(other.glob("data/gallery/*.toml")), ours, theirs)


if __name__ == "__main__":
    main()
