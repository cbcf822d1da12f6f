"""Formulas of the papers, each as printed and as corrected, for the two queues of `models.pair`.

They are written from the papers with plain NumPy, and use nothing of the package.
"""

import math

import numpy as np

RATES, SERVICES, SWITCHOVERS = np.array([0.3, 0.2]), np.array([0.8, 0.5]), np.array([0.5, 0.25])
LOAD = RATES @ SERVICES
CYCLE = SWITCHOVERS.sum() / (1 - LOAD)


def exponent(z):
    return RATES @ (1 - np.asarray(z))


def service(i, s):
    return 1 / (1 + SERVICES[i] * s)


def switchover(i, s):
    return 1 / (1 + SWITCHOVERS[i] * s)


def brought(u):
    return RATES @ [1 - service(0, u[0]), 1 - service(1, u[1])]


def gated(i, z):
    return service(i, exponent(z))


def exhaustive(i, z):
    total = 1 + SERVICES[i] * (RATES[i] + RATES[1 - i] * (1 - z[1 - i]))
    return 2 / (total + np.sqrt(total**2 - 4 * RATES[i] * SERVICES[i]))


def before_visit(i, z, replacement=gated):
    return (replacement(0, z), z[1]) if i == 0 else (z[0], replacement(1, z))


def polling_pgf(z, replacement=gated):
    """Resing (10), with (17) and (18)."""
    product = 1
    for _ in range(60):
        for i in (1, 0):
            product, z = product * switchover(i, exponent(z)), before_visit(i, z, replacement)
    return product


def bernoulli_type_at_zero(printed):
    """Resing, section 5, calls p = 0 exhaustive."""
    return lambda z: polling_pgf(z, exhaustive if printed else gated)


def _at_visits(z, first_start=polling_pgf, switching=switchover):
    """The PGFs at the start and the end of each gated visit."""

    def second_start(z):
        return first_start(before_visit(0, z)) * switching(0, exponent(z))

    return [first_start(z), second_start(z)], [first_start(before_visit(0, z)), second_start(before_visit(1, z))]


def _theorem_1(z, starts, ends, cycle):
    total = 0
    for i in (0, 1):
        served = service(i, exponent(z))
        total += (starts[i] - ends[i]) * z[i] * (1 - served) / (z[i] - served) + ends[i] - starts[1 - i]
    return total / (cycle * exponent(z))


def lengths_by_equation_12(printed):
    """Boxma, Kella and Kosiński (11), with the last form of (12)."""

    def pgf(z):
        (starts, ends), total = _at_visits(z), 0
        for i in (0, 1):
            served = service(i, exponent(z))
            total += (starts[i] - ends[i]) * z[i] * (1 - served) / (1 if printed else z[i] - served)
            total += ends[i] - starts[1 - i]
        return total / (CYCLE * exponent(z))

    return pgf


def lengths_without_switchovers(printed):
    """Their (9), fed with Resing's (13) as it stands, or with one more epoch for each idle period."""

    def missing(z):
        total = 0
        for _ in range(60):
            z = before_visit(0, before_visit(1, z))
            total += exponent(z) / RATES.sum()
        return total

    empty = 1 / (1 + missing((0, 0)))

    def start(z):
        resing = 1 - empty * missing(z)
        return resing if printed else (resing + empty * (RATES @ np.asarray(z)) / RATES.sum()) / (1 + empty)

    return lambda z: _theorem_1(z, *_at_visits(z, start, lambda i, s: 1), start((0, 0)) / (RATES.sum() * (1 - LOAD)))


def global_cycle(printed):
    """Boxma, Bruin and Fralix, section 5."""

    def lst(s):
        product = 1
        for index in range(60):
            product *= switchover(0, s) * switchover(1, s) if index >= printed else 1
            s = RATES @ [1 - service(0, s), 1 - service(1, s)]
        return product

    return lst


def global_sojourn(printed):
    """Their section 5.1.1, for the second queue."""

    def lst(s):
        cycle, (first, second) = global_cycle(False), RATES * [1 - service(0, s), 1 - service(1, s)]
        wait = (cycle(first + second) - cycle(first + s)) / (CYCLE * (s - second)) * switchover(0, s)
        return wait * (1 if printed else service(1, s))

    return lst


def global_workload(printed):
    """Theorem 3 of Boxma, Ivanovs, Kosiński and Mandjes, with Corollary 1 kept under a global gate."""

    def lst(u):
        def start(v):
            return global_cycle(False)(brought(v))

        phi = brought(u)
        first_end = start((phi, u[1]))
        second_end = start((phi, phi)) * switchover(0, phi)
        if printed:
            second_end = start((brought((u[0], phi)), phi)) * switchover(0, brought((u[0], phi)))
        starts, ends = [start(u), first_end * switchover(0, phi)], [first_end, second_end]
        return sum((starts[i] - ends[i]) / (phi - u[i]) + (ends[i] - starts[1 - i]) / phi for i in (0, 1)) / CYCLE

    return lst


def composed_polling_workload(printed):
    """Their Theorem 2 for gated and then p-exhaustive service at the first queue, and gated at the second."""

    def partly(u):
        root = 0
        for _ in range(40):
            root = brought((root, u[1]))
        return 0.6 * u[0] + 0.4 * root

    outer, inner = (partly, brought) if printed else (brought, partly)

    def lst(u):
        product = 1
        for _ in range(45):
            product, u = product * switchover(1, brought(u)), (u[0], brought(u))
            product, u = product * switchover(0, brought(u)), (outer((inner(u), u[1])), u[1])
        return product

    return lst


def extra_work(printed):
    """Saxena et al. (4.2), with the sign of (4.5), for residing rates 1 and 1.5."""

    def lst(s):
        own = 0.3 * (1 - service(0, s))
        denominator = -((2.5 - s) * own + own**2 - 1.5 * s) / (2.5 * s)  # A₀ + sA₁ − ...
        return (0.6 - 0.24) / (1 - 0.24) * (1 + (-1 if printed else 1) * 0.4 / denominator)

    return lst


def mittag_leffler(printed):
    """Their (5.14), for a Lomax law with shape 1.5 and mean 0.8."""
    factor = math.sqrt(0.8) if printed else math.gamma(0.5) / (0.5 * 0.8)
    return lambda s: 1 / (1 + factor * s**0.5)


def first_visit_end(printed, second_end):
    """Their (6.1), from the transform at the other visit's end. Its printed left side swaps the arguments."""

    def lst(s):
        parts, root = RATES * [1 - service(0, s[0]), 1 - service(1, s[1])], 0
        for _ in range(40):
            root = 1 + parts[1] + 0.3 * (1 - service(0, root))
        return (second_end(s) - s[0] / root * second_end([root, s[1]])) / (1 - s[0] + parts.sum())

    return (lambda s: second_end(s[::-1])) if printed else lst
