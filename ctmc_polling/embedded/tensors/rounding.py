"""The kernels that round a sum of trains to one train, by one pass of alternating least squares.

Each bond's basis holds 1, W and W² for the work W on its left, and the law's images of the same on its right.
So no rounding changes a marginal, or the first two moments of the work.
"""

import numpy as np

from ctmc_polling.embedded.tensors.norms import POWERS, localised, orthonormalise, times_work, weighed
from ctmc_polling.embedded.tensors.sketches import sketched
from ctmc_polling.runtime import kernel


@kernel
def write_terms(
    matrices: np.ndarray,
    layout: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    ranks: np.ndarray,
    sizes: np.ndarray,
    terms: np.ndarray,
    room: np.ndarray,
    count: int,
    first: int,
) -> None:
    """Put the images of a train among `count` terms, whose cores have the ranks `room`, from the `first` on."""
    read, written = 0, 0
    for j in range(len(sizes)):
        left, size, right = ranks[j], sizes[j], ranks[j + 1]
        start, blocks, rows, columns = layout[j, 0], layout[j, 1], layout[j, 2], layout[j, 3]
        out = size if start < 0 else blocks * rows
        core = values[read : read + left * size * right].reshape(left, size, right)
        target = terms[written : written + count * room[j] * out * room[j + 1]].reshape(
            count, room[j], out, room[j + 1]
        )
        read, written = read + core.size, written + target.size
        turned = np.empty((size, left * right))
        for a in range(left):
            for n in range(size):
                for b in range(right):
                    turned[n, a * right + b] = core[a, n, b]
        image = turned if start < 0 else np.empty((len(weights) * out if blocks == 1 else out, left * right))
        if blocks == 1:
            np.dot(matrices[start : start + len(image) * columns].reshape(-1, columns), turned, image)
        for q in range(len(weights)):
            for block in range(blocks * (blocks > 1)):
                matrix = matrices[start : start + rows * columns].reshape(rows, columns)
                np.dot(
                    matrix, turned[block * columns : (block + 1) * columns], image[block * rows : (block + 1) * rows]
                )
                start += rows * columns
            weight = weights[q] if j == 0 else 1.0
            for a in range(left):
                for n in range(out):
                    source, line = image[q * out * (blocks == 1) + n, a * right :], target[first + q, a, n]
                    for b in range(right):
                        line[b] = weight * source[b]


@kernel(reorder_sums=True)
def projected(
    terms: np.ndarray,
    room: np.ndarray,
    sizes: np.ndarray,
    count: int,
    powers: np.ndarray,
    site_weights: np.ndarray,
    wanted: np.ndarray,
    tests: np.ndarray,
    widths: np.ndarray,
    choices: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The values and the ranks of the new train.

    Each bond keeps the images of some sums of its tests. Where `choices` does not have those yet, it gets the best.
    """
    sites = len(sizes)
    sketches = sketched(terms, room, sizes, count, tests, widths)
    values = np.empty(sizes.sum() * max(wanted.max(), 2 * POWERS) ** 2)
    ranks = np.ones(sites + 1, np.int64)
    lefts, chances = np.ones((count, 1, 1)), np.ones((1, site_weights.shape[1]))
    moments = np.eye(POWERS, 1)
    read, written, row = 0, 0, 0
    for j in range(sites):
        size, right, height, wide = sizes[j], room[j + 1], ranks[j] * sizes[j], widths[j + 1] + POWERS
        cores = terms[read : read + count * room[j] * size * right].reshape(count, room[j], size * right)
        read += cores.size
        joined = np.empty((count, height, right))
        for q in range(count):
            np.dot(lefts[q], cores[q], joined[q].reshape(ranks[j], size * right))
        if j == sites - 1:
            for k in range(height):
                values[written + k] = 0.0
                for q in range(count):
                    values[written + k] += joined[q, k, 0]
            written += height
            break
        roots, shares = weighed(chances, site_weights[row : row + size])
        functions = np.zeros((POWERS, height))
        for power in range(POWERS):
            for before in range(power + 1):
                for a in range(ranks[j]):
                    for n in range(size):
                        work = times_work(powers, row + n, before, power)
                        functions[power, a * size + n] += moments[before, a] * work * roots[a * size + n]
        # Where the work beyond the bond takes only one or two values, its powers see fewer directions than they fill.
        ranks[j + 1] = width = min(height, max(min(wanted[j + 1], wide + POWERS - 1), 2 * POWERS))
        basis = np.eye(width, height)
        if width < height:
            choice = choices[j, : (width - POWERS) * wide].reshape(-1, wide)
            _fill(basis, functions, joined, sketches[j + 1, : count * right * wide].reshape(-1, wide), roots, choice)
        basis, chances = localised(basis, shares)
        moments = np.dot(functions, basis.T)
        for k in range(height):
            for c in range(width):
                values[written + k * width + c] = basis[c, k] * roots[k]
                basis[c, k] /= roots[k]
        written, row = written + height * width, row + size
        lefts = np.empty((count, width, right))
        for q in range(count):
            np.dot(basis, joined[q], lefts[q])
    return values[:written].copy(), ranks


@kernel(inner=True, reorder_sums=True)
def _fill(
    basis: np.ndarray,
    functions: np.ndarray,
    joined: np.ndarray,
    sketch: np.ndarray,
    roots: np.ndarray,
    choice: np.ndarray,
) -> None:
    """Orthonormal rows for the functions and the chosen images. Those of the powers are always chosen, and first."""
    count, height, right = joined.shape
    narrow, is_open = sketch.shape[1] - POWERS, choice[0, -POWERS] == 0
    rights = (sketch if is_open else np.dot(sketch, choice.T)).reshape(count, right, -1)
    images, part = np.zeros((rights.shape[2], height)), np.empty((rights.shape[2], height))
    for q in range(count):
        np.dot(rights[q].T, joined[q].T, part)
        for c in range(len(part)):
            for k in range(height):
                images[c, k] += part[c, k]
    for c in range(len(images)):
        for k in range(height):
            images[c, k] /= roots[k]
    for power in range(POWERS):
        choice[power, narrow + power] = 1.0
        for k in range(height):
            basis[power, k], basis[POWERS + power, k] = images[narrow * is_open + power, k], functions[power, k]
    orthonormalise(basis, 0, 2 * POWERS)
    if is_open:
        forced = basis[: 2 * POWERS]
        rest = np.dot(np.dot(images[:narrow], forced.T), forced)
        for c in range(narrow):
            for k in range(height):
                rest[c, k] = images[c, k] - rest[c, k]
        leading = np.linalg.eigh(np.dot(rest, rest.T))[1]
        for c in range(len(choice) - POWERS):
            for b in range(narrow):
                choice[POWERS + c, b] = leading[b, narrow - 1 - c]
        images = np.dot(choice, images)
    for c in range(POWERS, len(choice)):
        for k in range(height):
            basis[POWERS + c, k] = images[c, k]
    orthonormalise(basis, 2 * POWERS, len(basis))


@kernel(reorder_sums=True)
def marginals(values: np.ndarray, ranks: np.ndarray, sizes: np.ndarray, functionals: np.ndarray) -> np.ndarray:
    found = np.zeros_like(functionals)
    lefts = np.zeros((len(sizes) + 1, ranks.max()))
    for q in range(len(functionals)):
        lefts[:] = 0.0
        lefts[0, 0] = 1.0
        read, row = 0, 0
        for j in range(len(sizes)):
            for a in range(ranks[j]):
                for n in range(sizes[j]):
                    factor, line = lefts[j, a] * functionals[q, row + n], values[read:]
                    for b in range(ranks[j + 1]):
                        lefts[j + 1, b] += factor * line[b]
                    read += ranks[j + 1]
            row += sizes[j]
        right = np.ones(1)
        for j in range(len(sizes) - 1, -1, -1):
            read, row = read - ranks[j] * sizes[j] * ranks[j + 1], row - sizes[j]
            onward = np.zeros(ranks[j])
            for a in range(ranks[j]):
                for n in range(sizes[j]):
                    total, line = 0.0, values[read + (a * sizes[j] + n) * ranks[j + 1] :]
                    for b in range(ranks[j + 1]):
                        total += line[b] * right[b]
                    found[q, row + n] += lefts[j, a] * total
                    onward[a] += functionals[q, row + n] * total
            right = onward
    return found
