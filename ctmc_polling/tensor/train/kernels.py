"""Solves with a Kronecker sum of a site and two sides, in real arithmetic.

Arrays are indexed [left bond, right bond, site's state]. Each side is in real Schur form, so substitution leaves one
shifted solve with the site for each pair of eigenvalues (Bartels and Stewart, with a third factor).
"""

import numpy as np

from ctmc_polling.runtime import kernel

PANEL = 8  # left indices whose coupling to the later ones is one matrix product


@kernel
def factorise(shifts: np.ndarray, distinct: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """For each shift, the LU factors of −(block + shift) for each distinct block, with the pivots inverted.

    There is no pivoting: the blocks are M-matrices or, with a clock in them, dissipative.
    """
    factors = np.empty((len(shifts), len(entries)), np.complex128)
    for lane in range(len(shifts)):
        band = factors[lane]
        for k in range(len(entries)):
            band[k] = -entries[k]
        for block in range(len(distinct)):
            size, lower, upper, offset = distinct[block, 1], distinct[block, 2], distinct[block, 3], distinct[block, 4]
            width = lower + upper + 1
            for k in range(size):
                diagonal = offset + k * width + lower
                pivot = band[diagonal] - shifts[lane]
                inverse = pivot.conjugate() * (1 / (pivot.real * pivot.real + pivot.imag * pivot.imag))
                band[diagonal] = inverse
                pivot_row = band[diagonal + 1 : diagonal + 1 + min(upper, size - 1 - k)]
                for i in range(1, min(lower, size - 1 - k) + 1):
                    place = diagonal + i * (width - 1)
                    multiplier = band[place] * inverse
                    band[place] = multiplier
                    row = band[place + 1 :]
                    for j in range(len(pivot_row)):
                        row[j] -= multiplier * pivot_row[j]
    return factors


@kernel(inline=True, borrows=True, reorder_sums=True)
def _solve_site(
    u: np.ndarray,
    v: np.ndarray,
    of_u: np.ndarray,
    of_v: np.ndarray,
    blocks: np.ndarray,
    pointers: np.ndarray,
    sources: np.ndarray,
    rates: np.ndarray,
) -> None:
    """Two solves at once, each with its own factors, so that they share the indices and hide each other's latency."""
    one = np.uint64(1)
    for block in range(len(blocks)):
        first, size, lower, upper = blocks[block, 0], blocks[block, 1], blocks[block, 2], blocks[block, 3]
        width = lower + upper + 1
        origin = blocks[block, 4] + lower
        for k in range(size):
            i = np.uint64(first + k)
            x, y = u[i], v[i]
            for p in range(np.uint64(pointers[i]), np.uint64(pointers[i + one])):
                j = np.uint64(sources[p])
                x += complex(rates[p] * u[j].real, rates[p] * u[j].imag)
                y += complex(rates[p] * v[j].real, rates[p] * v[j].imag)
            diagonal = np.uint64(origin + k * width)
            if size == 1:
                x *= of_u[diagonal]
                y *= of_v[diagonal]
            for step in range(one, np.uint64(min(lower, k) + 1)):
                x -= of_u[diagonal - step] * u[i - step]
                y -= of_v[diagonal - step] * v[i - step]
            u[i], v[i] = x, y
        if size == 1:
            continue
        for k in range(size - 1, -1, -1):
            i = np.uint64(first + k)
            x, y = u[i], v[i]
            diagonal = np.uint64(origin + k * width)
            for step in range(one, np.uint64(min(upper, size - 1 - k) + 1)):
                x -= of_u[diagonal + step] * u[i + step]
                y -= of_v[diagonal + step] * v[i + step]
            u[i], v[i] = x * of_u[diagonal], y * of_v[diagonal]


@kernel(inner=True, borrows=True, reorder_sums=True)
def _add_later(out: np.ndarray, rows: np.ndarray, weights: np.ndarray, first: int, end: int) -> None:
    """out += Σ weights[k] · rows[k], for k from `first` up to `end`."""
    k = first
    while k + 4 <= end:
        p, q, r, s = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        for n in range(len(out)):
            out[n] += p * rows[k, n] + q * rows[k + 1, n] + r * rows[k + 2, n] + s * rows[k + 3, n]
        k += 4
    for rest in range(k, end):
        p = weights[rest]
        for n in range(len(out)):
            out[n] += p * rows[rest, n]


@kernel(reorder_sums=True)
def occupy(
    x: np.ndarray,
    left: np.ndarray,
    left_units: np.ndarray,
    left_scales: np.ndarray,
    right: np.ndarray,
    right_units: np.ndarray,
    right_scales: np.ndarray,
    factors: np.ndarray,
    order: np.ndarray,
    blocks: np.ndarray,
    pointers: np.ndarray,
    sources: np.ndarray,
    rates: np.ndarray,
) -> None:
    """Overwrite the inflow x with the time spent in each state: −(left ⊕ right ⊕ site)⁻¹ x.

    A unit is one real eigenvalue or one conjugate pair, whose second index is scaled to make it a rotation.
    A pair of pairs is then two complex solves. `factors` has a row for each left unit and right index.
    """
    rank, size = x.shape[1], x.shape[2]
    flat = x.reshape(len(x), rank * size)
    work = np.zeros((rank, 2 * size))  # the rows of one left unit, side by side
    u = np.empty(size, np.complex128)
    v = np.empty(size, np.complex128)
    panel_start = panel_end = len(x)
    for unit in range(len(left_units) - 2, -1, -1):
        a, after = left_units[unit], left_units[unit + 1]
        if a < panel_start:
            panel_end = after
            panel_start = left_units[max(unit + 1 - PANEL // 2, 0)]
            if panel_end < len(x):
                coupling = np.ascontiguousarray(left[panel_start:panel_end, panel_end:])
                update = np.dot(coupling, flat[panel_end:])
                for row in range(len(update)):
                    for n in range(rank * size):
                        flat[panel_start + row, n] += update[row, n]
        for row in range(a, after):
            _add_later(flat[row], flat, left[row], after, panel_end)
        is_pair = after - a == 2
        scale = left_scales[unit]
        for b in range(rank):
            for n in range(size):
                state = np.uint64(order[n])
                work[b, 2 * n] = x[a, b, state]
                work[b, 2 * n + 1] = x[a + 1, b, state] * (1 / scale) if is_pair else 0.0
        for other in range(len(right_units) - 2, -1, -1):
            b, beyond = right_units[other], right_units[other + 1]
            for row in range(b, beyond):
                _add_later(work[row], work, right[row], beyond, rank)
            c = beyond - 1
            spread = right_scales[other]
            shrink = 1 / spread if c > b else 0.0
            for n in range(size):
                turned = complex(-shrink * work[c, 2 * n + 1], shrink * work[c, 2 * n])
                plain = complex(work[b, 2 * n], work[b, 2 * n + 1])
                u[n], v[n] = plain + turned, plain - turned
            _solve_site(u, v, factors[unit * rank + b], factors[unit * rank + c], blocks, pointers, sources, rates)
            for n in range(size):
                work[c, 2 * n] = 0.5 * spread * (u[n].imag - v[n].imag)
                work[c, 2 * n + 1] = 0.5 * spread * (v[n].real - u[n].real)
                work[b, 2 * n] = 0.5 * (u[n].real + v[n].real)
                work[b, 2 * n + 1] = 0.5 * (u[n].imag + v[n].imag)
        for b in range(rank):
            for n in range(size):
                state = np.uint64(order[n])
                x[a, b, state] = work[b, 2 * n]
                if is_pair:
                    x[a + 1, b, state] = scale * work[b, 2 * n + 1]


@kernel(reorder_sums=True)
def add_on_site(out: np.ndarray, x: np.ndarray, pointers: np.ndarray, sources: np.ndarray, rates: np.ndarray) -> None:
    """out += x · matrixᵀ, for a matrix in compressed rows. Four rows of x share each index."""
    one = np.uint64(1)
    whole = len(x) - len(x) % 4
    for k in range(0, whole, 4):
        for i in range(np.uint64(out.shape[1])):
            p = q = r = s = 0.0
            for entry in range(np.uint64(pointers[i]), np.uint64(pointers[i + one])):
                j = np.uint64(sources[entry])
                p += rates[entry] * x[k, j]
                q += rates[entry] * x[k + 1, j]
                r += rates[entry] * x[k + 2, j]
                s += rates[entry] * x[k + 3, j]
            out[k, i] += p
            out[k + 1, i] += q
            out[k + 2, i] += r
            out[k + 3, i] += s
    for k in range(whole, len(x)):
        for row in range(out.shape[1]):
            for place in range(pointers[row], pointers[row + 1]):
                out[k, row] += rates[place] * x[k, sources[place]]
