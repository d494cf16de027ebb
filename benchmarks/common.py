"""What the benchmarks share: the plants, a stopwatch, and the nested SciPy baseline."""

import math
import platform
import resource
from time import perf_counter

import numpy as np
from scipy.integrate import dblquad
from scipy.optimize import minimize

import stlemq_model as emq

WEIBULL = emq.paper.plant(gamma=2, holding=0.01)
BALANCED = WEIBULL.replace({"accounting": "balanced"})
D, PMAX, SU, MU = 300.0, 2500.0, 10_000.0, 2.5
QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}


def timed(work):
    began = perf_counter()
    result = work()
    return perf_counter() - began, result


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def fleet(count, repair="exponential", unlike=False, plant=WEIBULL):
    """Machines with different holding costs. Unlike ones also each have their own shapes."""
    rng, plants = np.random.default_rng([count, len(repair)]), []
    for holding in np.linspace(0.01, 0.1, count).tolist():
        shape, sigma = rng.uniform([0.8, 0.4], [3, 1.1]).tolist() if unlike else (2, 0.75)
        changes = {"costs.holding": holding, "failure.shape": shape}
        if repair == "lognormal":
            changes["repair"] = dict(distribution=repair, median=0.3, sigma=sigma)
        plants.append(plant.replace(changes))
    return plants


def report(name, figure, target, met):
    print(f"{'ok    ' if met else 'MISSED'} {name}: {figure} (target: {target})")


def machine():
    return f"{platform.machine()}, Python {platform.python_version()}"


def unit_cost(rate):
    return 10 + 0.0012 * rate + 2500 / rate


def paper_cost_rate(P, S, holding=0.01):
    """Eqs. 1-3 for the Weibull example, branch by branch as the paper prints them."""
    lam, t0, a = math.sqrt(P), S / (P - D), PMAX - D

    def joint(r, t):  # r is the repair time
        return 2 * lam**2 * t * math.exp(-((lam * t) ** 2)) * MU * math.exp(-MU * r)

    def length(r, t):
        return t + r + (S - (P - D) * t + r * D) / a + S / D

    def cost(r, t, area, refill, backlog):
        made = P * t * unit_cost(P) + PMAX * unit_cost(PMAX) * refill / a
        return 500 * r + 50 + holding * area + made + 5 * backlog

    def covered(r, t):
        h = (P - D) * t
        area = h * t / 2 + (2 * h - r * D) * r / 2 + (S**2 - (h - r * D) ** 2) / (2 * a)
        return cost(r, t, area + S**2 / (2 * D), S - (t + r) * D, 0)

    def short(r, t):
        h = (P - D) * t
        area = h * P * t / (2 * D) + S**2 * PMAX / (2 * D * a)
        return cost(r, t, area, S + r * D - h, PMAX * (r * D - h) ** 2 / (2 * D * a))

    def cover(t):
        return (P - D) * t / D

    end = min(t0, 7 / lam)  # the density is a spike near 0, which quadrature must not miss

    def both(first, second):
        inside = dblquad(lambda r, t: first(r, t) * joint(r, t), 0, end, 0, cover)[0]
        return inside + dblquad(lambda r, t: second(r, t) * joint(r, t), 0, end, cover, math.inf)[0]

    survives = math.exp(-((lam * t0) ** 2))
    whole = 20 + holding * P * S * t0 / (2 * D) + P * t0 * unit_cost(P)
    return (750 + both(covered, short) + survives * whole) / (
        both(length, length) + survives * P * t0 / D
    )


def nested_scipy():
    """The baseline: the paper's double integrals under a scaled L-BFGS-B."""
    found = minimize(
        lambda x: paper_cost_rate(x[0] * PMAX, x[1] * SU),
        [800 / PMAX, 0.5],
        method="L-BFGS-B",
        bounds=[(301 / PMAX, 1), (1e-3, 1)],
        options={"ftol": 1e-15, "gtol": 1e-6, "eps": 1e-6},
    )
    return found.x[0] * PMAX, found.x[1] * SU, found.fun
