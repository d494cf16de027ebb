"""The finder of local minima, on costs whose minima are known and against brute force."""

import numpy as np
import pytest
from plants import FAILURES, RELIABLE, between, frail_plant, random_plant
from scipy.optimize import minimize

import stlemq_model as emq
from stlemq_model.core.algebra import NUMPY
from stlemq_model.core.box import Box, box_of_plant
from stlemq_model.core.cycle import cycle
from stlemq_model.core.integration.rules import fixed_rule
from stlemq_model.core.parameters import parameters_of, structure_of
from stlemq_model.core.search import (
    COARSE,
    FINE,
    Objective,
    OutOfReach,
    Values,
    best_policies,
    local_minima,
)
from stlemq_model.core.search.plant_cost import SHORTEST_CYCLE
from stlemq_model.core.search.quadratic import Halfspace, Quadratic, least_in_box
from stlemq_model.core.search.scales import usual_cycle


class TwoWells(Objective):
    """Lots of 1 and 100 are local minima, each at a rate of 12 and a safety stock of 3."""

    def __init__(self, most_safety_stock, least_rate=None):
        count = len(most_safety_stock)
        limits = (np.full(count, limit) for limit in (10.001, 20.0, 1e-3, 1e3, 0.0))
        box = Box(*limits, np.array(most_safety_stock))
        super().__init__(np.full(count, 10.0), box, constrained=least_rate is not None)
        self.least_rate = least_rate

    def values(self, problem, policy, coarse):
        y = np.log10(policy.threshold - policy.safety_stock)
        wells = (y * (y - 2)) ** 2 + 0.1 * y**2 * (3 - y)
        cost = 1 + wells + (policy.rate - 12) ** 2 + (policy.safety_stock - 3) ** 2 / 10
        return Values(cost, self.least_rate - policy.rate + 0 * cost if self.constrained else 0.0)


@pytest.mark.parametrize("grid", [FINE, COARSE], ids=["fine", "coarse"])
@pytest.mark.parametrize("least_rate", [None, 15])
def test_every_local_minimum_of_any_objective_is_found(grid, least_rate):
    found = local_minima(TwoWells([1e3, 0, 2], least_rate), grid)
    for minima, stock in zip(found, (3, 0, 2), strict=True):
        expected = [[least_rate or 12, lot + stock, stock] for lot in (1, 100)]
        assert np.array([end[:3] for end in minima]) == pytest.approx(np.array(expected), rel=1e-4)


def test_a_constraint_out_of_reach_leaves_the_least_excess():
    best = local_minima(TwoWells([1e3], least_rate=25))[0][0]
    assert (best.feasible, best.rate, best.excess) == (False, 20, 5)


@pytest.mark.parametrize("seed", range(10))
def test_a_step_is_the_minimum_of_its_quadratic_program(seed):
    rng = np.random.default_rng(seed)
    root, gradient, normal = rng.normal(size=(3, 3)), rng.normal(size=3), rng.normal(size=3)
    hessian, offset, ones = root @ root.T, rng.uniform(-0.3, 0.3), np.ones((3, 1))
    model = Quadratic(np.zeros(1), gradient[:, None], hessian[..., None])
    with np.errstate(all="ignore"):
        step, _ = least_in_box(model, -ones, ones, Halfspace(np.array([offset]), normal[:, None]))
    expected = minimize(
        lambda d: gradient @ d + d @ hessian @ d / 2,
        np.zeros(3),
        bounds=[(-1, 1)] * 3,
        constraints={"type": "ineq", "fun": lambda d: -offset - normal @ d},
        tol=1e-12,
    )
    assert step[:, 0] == pytest.approx(expected.x, abs=1e-4)


def plant_with_keys(seed):
    """A free, a given or no safety stock, and mostly a floor that binds or is out of reach."""
    rng, failure = np.random.default_rng([seed, 2]), FAILURES[seed % 4]
    repair = ("exponential", "fixed", "lognormal")[seed % 3]
    plant = (frail_plant if seed % 5 == 0 else random_plant)(seed, failure, repair)
    given = min(plant.demand_rate * plant.repair.unit, plant.max_threshold / 2)
    plant = plant.replace({"safety_stock": ("free", "free", 0, given)[rng.integers(4)]})
    unfilled = 1 - emq.evaluate(plant, **best_policies([plant])[0].policy._asdict()).fill_rate
    floor = 1 - max(unfilled * between(rng, 0.03, 2), 1e-5)
    return plant.replace({"min_fill_rate": max(floor, 0)})


def brute_force(plant):
    """The cost rates and fill rates on a dense grid. Cycles too short for a floor fill nothing."""
    box, p = box_of_plant(plant), parameters_of(plant)
    rates = p.demand_rate + np.geomspace(*(np.array(box[:2]) - p.demand_rate), 25)[:, None, None]
    thresholds = p.safety_stock + np.geomspace(*(np.array(box[2:4]) - p.safety_stock), 70)[:, None]
    if plant.safety_stock == "free":
        shares = np.array([0, 0.003, 0.02, 0.1, 0.25, 0.5, 0.75, 0.95, 0.9999])
        p = p._replace(safety_stock=thresholds * shares)
    with np.errstate(all="ignore"):
        figures, _ = cycle(NUMPY, fixed_rule(structure_of(plant)), p, rates, thresholds)
    lot = thresholds - p.safety_stock
    length = lot / (rates - p.demand_rate) + lot / p.demand_rate
    usual = usual_cycle(p, box.max_threshold - box.min_safety_stock)
    return figures.cost_rate, np.where(length < SHORTEST_CYCLE * usual, 0, figures.fill_rate)


@pytest.mark.parametrize("seed", range(24))
def test_no_point_of_a_dense_grid_beats_the_search(seed):
    plant = plant_with_keys(seed)
    (best,), (costs, fills) = best_policies([plant]), brute_force(plant)
    at = emq.evaluate(plant, **best.policy._asdict())
    if isinstance(best, OutOfReach):
        assert best.fill_rate == pytest.approx(at.fill_rate, abs=1e-9)
        assert fills.max() - 1e-9 <= best.fill_rate < plant.min_fill_rate
    else:
        assert at.fill_rate >= plant.min_fill_rate
        assert at.cost_rate <= costs[fills >= plant.min_fill_rate].min(initial=np.inf) * (1 + 1e-10)


@pytest.mark.parametrize(("seed", "failure"), [(5217, "exponential"), (5292, "weibull")])
def test_a_tight_floor_is_followed_to_the_end_of_a_fixed_repair(seed, failure):
    plant = random_plant(seed, failure, "fixed", safety_stock="free")
    unfilled = 1 - emq.solve(plant).evaluation.fill_rate
    plant = plant.replace({"min_fill_rate": 1 - max(unfilled / 4, 1e-6)})
    best, local = emq.solve(plant), emq.compare(plant, solvers="ipopt")[0]
    assert (best.status, local.status) == ("optimal", "optimal")
    assert best.cost_rate <= local.cost_rate * (1 + 1e-9)


def test_limits_bind_each_plant_and_each_decision():
    plant = RELIABLE.replace({"safety_stock": "free", "repair.mean": 3, "costs.shortage": 200})
    limits = np.full((4, 6), np.nan)
    limits[1, 4], limits[2, 5], limits[3, 2:4] = 2000, 10, 900
    free, raised, capped, held = best_policies([plant] * 4, limits)
    assert 10 < free.safety_stock < 2000
    for found, held_at in (
        (raised, {"safety_stock": 2000}),
        (capped, {"safety_stock": 10}),
        (held, {"threshold": 900}),
    ):
        assert found.policy == pytest.approx(emq.solve(plant, **held_at).policy, rel=1e-4)
