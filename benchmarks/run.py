"""Time the suite beside SciPy and PyAMG, each run in a process of its own: python -m benchmarks.run"""

import argparse
import multiprocessing
import os
import resource
import sys
import time

import numpy as np

import ctmc_polling as cp
from benchmarks.suite import SUITE
from benchmarks.tools import PEERS

OURS, REFERENCE = "ours", "reference"
TOLERANCES = {OURS: 1e-9, REFERENCE: 1e-12}
PEER_TOLERANCE = 1e-4
MOST_RUNS, REPEAT_SECONDS = 3, 30  # every tool gets its best run, and is repeated until either is reached


def peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def work(name, tool, memory, pipe):
    """Send word when the clock starts, then for each run its seconds, peak memory, states and mean lengths."""
    model, truncation = SUITE[name]
    resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    cp.solve(SUITE["limited-3"][0], 1e-9, cp.Truncation(total=20))  # loads the kernels
    if tool in PEERS:
        chain = cp.build_chain(model, truncation)
        generator = chain.generator
        for stream in (1, 2):  # a failing peer can print a line per state
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)

    def solve():
        if tool in PEERS:
            return chain, PEERS[tool](generator)
        solution = cp.solve(model, TOLERANCES[tool], truncation)
        return solution.chain, solution.pi

    pipe.send("started")
    while True:
        start = time.perf_counter()
        solved, pi = solve()
        seconds = time.perf_counter() - start
        pipe.send((seconds, peak_memory(), solved.states, pi @ solved.queue_lengths))
        del solved, pi


def run(name, tool, limit, memory):
    """The fastest result of `work`, or "out of time" or "failed"."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=work, args=(name, tool, memory, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        results, runs = [], 1 if tool == REFERENCE else MOST_RUNS
        while len(results) < runs and sum(result[0] for result in results) < REPEAT_SECONDS and ours.poll(limit):
            results.append(ours.recv())
        return min(results, key=lambda result: result[0], default="out of time")
    except EOFError:
        return "failed"
    finally:
        process.kill()
        process.join()


def compare(name, peers, limit, memory):
    """The cells of one row, and the ratio of the fastest peer that counts to our time."""
    reference = run(name, REFERENCE, None, memory)
    if isinstance(reference, str):
        sys.exit(f"{name}: the reference solve {reference}")
    cells, times = [name, f"{reference[2]:,}"], {}
    for tool in (OURS, *peers):
        result = run(name, tool, None if tool == OURS else limit, memory)
        if isinstance(result, str):
            cells.append(result if result == "failed" else f"> {limit:g} s")
            times |= {} if result == "failed" else {tool: limit}
            continue
        seconds, peak, _, means = result
        error = float(np.abs(means / reference[3] - 1).max())
        counts = error <= TOLERANCES.get(tool, PEER_TOLERANCE)
        cells.append(f"{seconds:.1f} s, {peak / 1e9:.1f} GB, {error:.0e}" + ("" if counts else " (wrong)"))
        times |= {tool: seconds} if counts else {}
    if OURS not in times:
        sys.exit(f"{name}: our solve gave {cells[2]}")
    ours = times.pop(OURS)
    return cells, min(times.values(), default=np.nan) / ours


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    parser.add_argument("--models", nargs="+", choices=SUITE, default=list(SUITE))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--limit", type=float, default=120, help="seconds after which a peer is stopped")
    parser.add_argument("--memory", type=float, default=16, help="GB of address space for each process")
    arguments = parser.parse_args()
    header = ["model", "states", OURS, *arguments.peers, "ratio"]
    print("Each cell: time, peak memory, relative error of the mean lengths.\n")
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    ratios = []
    for name in arguments.models:
        cells, ratio = compare(name, arguments.peers, arguments.limit, int(arguments.memory * 1e9))
        ratios += [ratio] if np.isfinite(ratio) else []
        print(f"| {' | '.join(cells)} | {ratio:.1f} |", flush=True)
    if ratios:
        print(f"\nGeometric mean of the {len(ratios)} ratios: {np.exp(np.log(ratios).mean()):.1f}")


if __name__ == "__main__":
    main()
