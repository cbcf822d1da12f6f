"""The kernels that round a sum of trains to one train, by one pass of alternating least squares.

Each bond's basis holds 1, W and W² for the work W on its left, and the law's images of the same on its right.
So no rounding changes a marginal, or the first two moments of the work.
"""

import math

import numpy as np

from ctmc_polling.runtime import kernel

POWERS = 3  # of the work, from the 0th on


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
        image = turned if start < 0 else np.empty((out, left * right))
        for q in range(len(weights)):
            for block in range(blocks):
                matrix = matrices[start : start + rows * columns].reshape(rows, columns)
                np.dot(
                    matrix, turned[block * columns : (block + 1) * columns], image[block * rows : (block + 1) * rows]
                )
                start += rows * columns
            weight = weights[q] if j == 0 else 1.0
            for a in range(left):
                for n in range(out):
                    source, line = image[n, a * right :], target[first + q, a, n]
                    for b in range(right):
                        line[b] = weight * source[b]


@kernel(inner=True)
def _orthonormal(vectors: np.ndarray) -> np.ndarray:
    """Rows that span what these do, by Householder's reflections. They are as many, or fill the space."""
    return np.ascontiguousarray(np.linalg.qr(vectors.T)[0].T)


@kernel(inner=True)
def _times_work(powers: np.ndarray, n: int, before: int, power: int) -> float:
    """The part of (W + w)ᵖᵒʷᵉʳ that goes with Wᵇᵉᶠᵒʳᵉ, for the work w of a site."""
    return 0.0 if before > power else (2.0 if power == 2 * before == 2 else 1.0) * powers[n, power - before]


@kernel
def projected(
    terms: np.ndarray,
    room: np.ndarray,
    sizes: np.ndarray,
    count: int,
    guess: np.ndarray,
    guessed: np.ndarray,
    powers: np.ndarray,
    rank: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The values and the ranks of the new train. The guess says which functions of each right side matter."""
    sites = len(sizes)
    widest = max(rank, guessed.max()) + POWERS
    sketches = np.empty((sites + 1, count, room.max() * widest))
    widths = np.ones(sites + 1, np.int64)
    for q in range(count):
        sketches[sites, q, 0], sketches[sites, q, 1], sketches[sites, q, 2], sketches[sites, q, 3] = 1.0, 1.0, 0.0, 0.0
    carry = np.ones((1, 1))
    read, seen, row = len(terms), len(guess), len(powers)
    for j in range(sites - 1, 0, -1):
        size, narrow = sizes[j], widths[j + 1]
        wide = narrow + POWERS
        read -= count * room[j] * size * room[j + 1]
        seen -= guessed[j] * size * guessed[j + 1]
        row -= size
        known = np.dot(guess[seen : seen + guessed[j] * size * guessed[j + 1]].reshape(-1, guessed[j + 1]), carry)
        vectors = np.empty((max(rank, guessed[j]), size * narrow))
        flat, given = vectors.reshape(-1), known.reshape(-1)
        for k in range(len(flat)):  # what the guess lacks is filled with a chirp, which favours no direction
            flat[k] = given[k] if k < len(given) else math.sin(0.7 * k * k) / (1 + k % narrow)
        basis = _orthonormal(vectors)
        carry = np.dot(vectors[: guessed[j]], basis.T)
        widths[j] = width = len(basis)
        test = np.zeros((width + POWERS, size * wide))
        for n in range(size):
            for c in range(width):
                for b in range(narrow):
                    test[c, n * wide + b] = basis[c, n * narrow + b]
            for power in range(POWERS):
                for before in range(POWERS):
                    test[width + power, n * wide + narrow + before] = _times_work(powers, row + n, before, power)
        cores = terms[read : read + count * room[j] * size * room[j + 1]].reshape(count, room[j] * size, room[j + 1])
        half = np.empty((count, room[j] * size, wide))
        for q in range(count):
            np.dot(cores[q], sketches[j + 1, q, : room[j + 1] * wide].reshape(room[j + 1], wide), half[q])
        whole = np.dot(half.reshape(count * room[j], size * wide), test.T).reshape(count, -1)
        for q in range(count):
            for k in range(whole.shape[1]):
                sketches[j, q, k] = whole[q, k]

    values = np.empty(sizes.sum() * max(rank, 2 * POWERS) ** 2)
    ranks = np.ones(sites + 1, np.int64)
    lefts = np.ones((count, 1, 1))
    moments = np.eye(POWERS, 1)
    read, written, row = 0, 0, 0
    for j in range(sites):
        size, right, height, narrow = sizes[j], room[j + 1], ranks[j] * sizes[j], widths[j + 1]
        cores = terms[read : read + count * room[j] * size * right].reshape(count, room[j], size * right)
        read += cores.size
        joined = np.empty((count, height, right))
        images = np.zeros((narrow + POWERS, height))
        part = np.empty_like(images)
        for q in range(count):
            np.dot(lefts[q], cores[q], joined[q].reshape(ranks[j], size * right))
            np.dot(sketches[j + 1, q, : right * len(part)].reshape(right, len(part)).T, joined[q].T, part)
            for c in range(len(part)):
                for k in range(height):
                    images[c, k] += part[c, k]
        if j == sites - 1:
            for k in range(height):
                values[written + k] = images[0, k]
            written += height
            break
        ranks[j + 1] = width = min(height, max(min(rank, narrow + POWERS), 2 * POWERS))
        vectors = np.zeros((max(width, 2 * POWERS), height))
        for power in range(POWERS):
            for a in range(ranks[j]):
                for n in range(size):
                    vectors[power, a * size + n] = images[narrow + power, a * size + n]
                    for before in range(power + 1):
                        vectors[POWERS + power, a * size + n] += moments[before, a] * _times_work(
                            powers, row + n, before, power
                        )
        if width > 2 * POWERS:
            forced = _orthonormal(vectors[: 2 * POWERS])
            rest = np.dot(np.dot(images[:narrow], forced.T), forced)
            for c in range(narrow):
                for k in range(height):
                    rest[c, k] = images[c, k] - rest[c, k]
            leading = np.dot(np.ascontiguousarray(np.linalg.eigh(np.dot(rest, rest.T))[1].T), rest)
            for c in range(width - 2 * POWERS):
                for k in range(height):
                    vectors[2 * POWERS + c, k] = leading[narrow - 1 - c, k]
        basis = _orthonormal(vectors)
        for k in range(height):
            for c in range(width):
                values[written + k * width + c] = basis[c, k]
        written, row = written + height * width, row + size
        moments = np.dot(vectors[POWERS : 2 * POWERS], basis.T)
        lefts = np.empty((count, width, right))
        for q in range(count):
            np.dot(basis, joined[q], lefts[q])
    return values[:written].copy(), ranks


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
