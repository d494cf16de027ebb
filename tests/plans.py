"""Small plans with many local optima, for the tests and benchmarks, and their best by other means.

A plan is a dict as in reference/plans.jsonl. With `space`, its machines share a store. With
`total`, they split an order, and with `charges` each costs that much to open.
"""

import json
from itertools import compress, product

import numpy as np
import pyomo.environ as pyo
from plants import REFERENCE, between, random_plant

import stlemq_model as emq
from stlemq_model.core.evaluation import cost_rate
from stlemq_model.core.integration.rules import fixed_rule
from stlemq_model.core.parameters import parameters_of, structure_of
from stlemq_model.pyomo import EmqBlock

PLANS = [json.loads(line) for line in (REFERENCE / "plans.jsonl").read_text().splitlines()]
MOST_SHARE = 600


def build(plan):
    plants = dict(enumerate(emq.Plant(**plant) for plant in plan["plants"]))
    m = pyo.ConcreteModel()
    m.I = pyo.Set(initialize=list(plants))
    if "space" in plan:
        m.line = EmqBlock(m.I, plant=plants)
        used = sum(m.line[i].threshold / plan["sizes"][i] for i in m.I)
        m.coupling = pyo.Constraint(expr=used <= plan["space"])
    else:
        m.share = pyo.Var(m.I, bounds=(0, MOST_SHARE), initialize=plan["total"] / len(plants))
        m.line = EmqBlock(m.I, plant=plants, inputs={"demand_rate": m.share})
        m.coupling = pyo.Constraint(expr=sum(m.share.values()) == plan["total"])
    cost = sum(plan["weights"][i] * m.line[i].cost_rate for i in m.I)
    if "charges" in plan:
        m.open = pyo.Var(m.I, domain=pyo.Binary, initialize=1)
        m.only_if_open = pyo.Constraint(m.I, rule=lambda m, i: m.share[i] <= MOST_SHARE * m.open[i])
        cost += sum(plan["charges"][i] * m.open[i] for i in m.I)
    m.cost = pyo.Objective(expr=cost)
    return m


def storage_plan(seed, count=5, tightness=None):
    """Machines of very different sizes, in a store for a share `tightness` of what they want."""
    rng = np.random.default_rng(seed)
    plants = [
        random_plant(rng.integers(2**31)).replace(
            {"failure.shape": float(rng.choice([1.5, 2, 3, 4.5]))}
        )
        for _ in range(count)
    ]
    alone = emq.solve_many(plants)
    lots = [np.sqrt(2 * p.costs.setup * p.demand_rate / p.costs.holding) for p in plants]
    sizes = [
        max(best.threshold, 0.1 * min(lot, plant.max_threshold)) * between(rng, 0.5, 2)
        for plant, best, lot in zip(plants, alone, lots, strict=True)
    ]
    wanted = sum(best.threshold / size for best, size in zip(alone, sizes, strict=True))
    return dict(
        plants=[plant.to_dict() for plant in plants],
        weights=[between(rng, 10, 400) / best.cost_rate for best in alone],
        sizes=sizes,
        space=max(wanted, 0.5) * (tightness or rng.uniform(0.15, 0.75)),
    )


def split_plan(seed, count=4):
    rng = np.random.default_rng(seed)

    def plant():
        costs = dict(setup=between(rng, 300, 1500), holding=between(rng, 0.25, 1))
        costs |= dict(shortage=between(rng, 2, 8), repair=500, resumption=50, maintenance=20)
        unit = dict(base=rng.uniform(9, 11), linear=rng.uniform(0.002, 0.006))
        life = dict(distribution="weibull", shape=2, scale=rng.uniform(5, 25))
        return dict(
            demand_rate=300,
            max_rate=rng.uniform(700, 1100),
            max_threshold=10_000,
            costs=costs,
            unit_cost=unit | dict(inverse=rng.uniform(800, 2500)),
            failure=life | dict(reference_rate=600, stress_exponent=1),
            repair=dict(distribution="exponential", mean=rng.uniform(0.3, 1)),
        )

    total = 10 * round(count * rng.uniform(12, 45))
    return dict(plants=[plant() for _ in range(count)], weights=[1] * count, total=total)


def charged_plan(seed):
    """An order for three to six machines, each with a fixed charge."""
    count = 3 + seed % 4
    charges = np.random.default_rng([seed, 1]).uniform(100, 900, count)
    return split_plan(seed, count) | dict(charges=charges.tolist())


def _least_over_rates(plant, demand, thresholds):
    """The least cost rate for each threshold, on a fine ladder of rates."""
    p = parameters_of(plant)._replace(demand_rate=demand)
    fractions = np.append(np.geomspace(1e-6, 0.02, 25), np.linspace(0.03, 1, 75))
    rates = demand + np.maximum(fractions * (plant.max_rate - demand), 1e-6 * demand)
    grid = np.broadcast_arrays(rates[:, None], thresholds)
    return np.nanmin(cost_rate(fixed_rule(structure_of(plant)), p, *grid), axis=0)


def _cost_by_space(plant, size, step, count):
    """The least cost within 0, 1, ... steps of space. 0 steps is a millionth of one."""
    limits = np.minimum(np.maximum(np.arange(count + 1), 1e-6) * step * size, plant.max_threshold)
    thresholds = np.unique(np.append(limits, limits[1] * np.geomspace(1e-6, 1, 60)))
    least = np.minimum.accumulate(_least_over_rates(plant, plant.demand_rate, thresholds))
    return least[np.searchsorted(thresholds, limits)]


def cost_by_share(plant, step):
    """The least cost at each multiple of `step` as the demand."""
    shares = np.arange(step, MOST_SHARE + 1, step)
    found = emq.solve_many([plant.replace({"demand_rate": float(share)}) for share in shares])
    return np.array([0.0, *(best.cost_rate for best in found)])


def _least_sum(tables, count):
    """The least sum of one entry from each table, whose positions add up to `count`."""
    least = np.append(0.0, np.full(count, np.inf))
    for table in tables:
        options = np.full((len(table), count + 1), np.inf)
        for k, cost in enumerate(table[: count + 1]):
            options[k, k:] = least[: count + 1 - k] + cost
        least = options.min(axis=0)
    return float(least[count])


def best_on_a_grid(plan):
    """A feasible objective by dynamic programming, with no Pyomo and no multipliers."""
    plants = [emq.Plant(**plant) for plant in plan["plants"]]
    if "space" in plan:
        count = 400
        step = plan["space"] / (count + 1e-5)
        tables = [
            weight * _cost_by_space(plant, size, step, count)
            for plant, size, weight in zip(plants, plan["sizes"], plan["weights"], strict=True)
        ]
        return _least_sum(tables, count)
    tables = [cost_by_share(plant, 10) for plant in plants]
    if "charges" not in plan:
        return _least_sum(tables, plan["total"] // 10)
    return min(  # over every choice of machines to open
        np.dot(plan["charges"], choice) + _least_sum(compress(tables, choice), plan["total"] // 10)
        for choice in product((0, 1), repeat=len(plants))
    )


def period_plan(plants, periods, floor=0.95):
    """Machines share a seasonal order and a store, and may make ahead for a later period."""
    m, count = pyo.ConcreteModel(), len(plants)
    m.I, m.T = pyo.RangeSet(0, count - 1), pyo.RangeSet(0, periods - 1)
    orders = 300 * count * (1 - 0.35 * np.cos(2 * np.pi * np.arange(periods) / periods))
    m.share = pyo.Var(m.I, m.T, bounds=(0, 550), initialize=300)
    m.inventory = pyo.Var(m.T, bounds=(0, None), initialize=0)
    each = {(i, t): plants[i] for i in m.I for t in m.T}
    m.line = EmqBlock(m.I, m.T, plant=each, inputs={"demand_rate": m.share})

    @m.Constraint(m.T)
    def balance(m, t):
        carried = m.inventory[t - 1] if t else 0
        return carried + sum(m.share[:, t]) == orders[t] + m.inventory[t]

    @m.Constraint(m.T)
    def store(m, t):
        return sum(m.line[i, t].threshold for i in m.I) + m.inventory[t] <= 400 * count

    @m.Constraint(m.I, m.T)
    def service(m, i, t):
        return m.line[i, t].fill_rate >= floor

    making = sum(block.cost_rate for block in m.line.values())
    m.cost = pyo.Objective(expr=making + 0.3 * sum(m.inventory.values()))
    return m
