"""What each trick of the smoother gains in a cycle, on one thread: python -m benchmarks.tricks"""

import contextlib
import time
from unittest import mock

import numpy as np

import ctmc_polling as cp
from benchmarks.suite import SUITE
from ctmc_polling.chain.truncation.accuracy import solver_of
from ctmc_polling.markov.multilevel.smoother import segments, steps
from ctmc_polling.runtime import on_one_core
from tests.support import plain_cycles

MODELS = "fast-timer", "limited-3", "gated-2"
ROUNDS = 40


def without_batches(low, high, *arguments):
    arguments[-1][low:high] = 0


def in_whole_lines(first, last, at, ptr, sources, lines, widths, *others, cut=segments.cut_lines):
    """Each line as one segment, which a sweep takes without unrolling."""
    table = others[-1]
    table = table[: cut(first, last, at, ptr, sources, lines, widths, *others)]
    starts = np.flatnonzero(table[:, steps.GAP] >= 0)
    joined = table[starts]
    joined[:, steps.IS_FED] = np.maximum.reduceat(table[:, steps.IS_FED], starts)
    joined[:, steps.FIRST] = np.searchsorted(lines, joined[:, steps.STATE])
    joined[:, steps.END] = np.append(joined[1:, steps.FIRST], last)
    joined[:, steps.COUNT] = steps.WHOLE_LINES
    table[: len(joined)] = joined
    return len(joined)


WITHOUT = {
    "shared numbers": ("share_numbers", lambda *_: None),
    "batches": ("find_batches", without_batches),
    "unrolled segments": ("cut_lines", in_whole_lines),
}


def hierarchy_of(chain, patch=None):
    with mock.patch.object(segments, *patch) if patch else contextlib.nullcontext():
        solver = solver_of(chain.space)
        solver.refine(1e-5)
    return solver.method.hierarchy


def seconds(step):
    start = time.perf_counter()
    step()
    return time.perf_counter() - start


def main():
    print(f"| time without | {' | '.join(WITHOUT)} | a product of the plain matrix, over a sweep |")
    print("|---" * (len(WITHOUT) + 2) + "|")
    for name in MODELS:
        chain = cp.build_chain(*SUITE[name])
        hierarchies = [hierarchy_of(chain, patch) for patch in (None, *WITHOUT.values())]
        fine = hierarchies[0].fine
        matrix, flows = plain_cycles.jump_matrix(fine).T, np.ones(fine.size)
        others = [lambda: matrix @ flows, lambda: fine.play(fine.sweeping(flows), flows)]  # noqa: B023
        timed = [each.propagate_packed for each in hierarchies] + others
        whole, *times, product, sweep = np.min([list(map(seconds, timed)) for _ in range(ROUNDS)], axis=0)
        print(f"| {name} | {' | '.join(f'{each / whole:.2f}' for each in times)} | {product / sweep:.2f} |", flush=True)


if __name__ == "__main__":
    with on_one_core():
        main()
