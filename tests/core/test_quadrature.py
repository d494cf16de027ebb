"""Rules as a shared layout and each plant's own numbers."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from plants import PAIRS, RELIABLE, ROOT, random_plant, random_policy
from pyomo.core.expr import sizeof_expression
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import stlemq_model as emq
from stlemq_model.core.algebra import NUMPY
from stlemq_model.core.distributions import FAILURES, Distribution, Empirical
from stlemq_model.core.evaluation import cost_rate
from stlemq_model.core.integration import curves, quadrature
from stlemq_model.core.integration.adaptive import Adaptive
from stlemq_model.core.integration.rules import cached_rule, fixed_rule
from stlemq_model.core.parameters import parameters_of, stack, structure_of
from stlemq_model.core.variables import Form, numeric_derivatives
from stlemq_model.formulations.casadi_function import derivatives, objective, values_of
from stlemq_model.pyomo import EmqBlock


@pytest.mark.parametrize("pair", PAIRS[::3], ids="-".join)
def test_numbers_may_be_rows_over_plants_or_symbols(pair):
    plant = random_plant(7, *pair, accounting="published")
    rule, p = fixed_rule(structure_of(plant)), parameters_of(plant)
    policy = random_policy(np.random.default_rng(0), plant)
    expected = pytest.approx(emq.evaluate(plant, *policy, method="adaptive").cost_rate, rel=1e-7)
    twice = rule.bound_to(np.column_stack([rule.numbers] * 2))
    assert cost_rate(twice, p, *np.full((3, 2, 2), policy).transpose(2, 0, 1)) == expected
    assert float(objective(rule.layout)(policy, values_of(rule, p))) == expected


def unlike(count, repair, **changes):
    """Weibull machines, each with its own shapes."""
    plants = []
    for shape, sigma in np.random.default_rng(count).uniform([0.8, 0.4], [3, 1.1], (count, 2)):
        lognormal = {"repair": dict(distribution="lognormal", median=0.3, sigma=sigma)}
        own = {"failure.shape": shape} | (lognormal if repair == "lognormal" else {})
        plants.append(RELIABLE.replace(own | changes))
    return plants


def rule_of(plant):
    return fixed_rule(structure_of(plant))


each_repair = pytest.mark.parametrize("repair", ["exponential", "lognormal"])


@pytest.mark.parametrize(("repair", "most"), [("exponential", 4), ("lognormal", 15)])
def test_a_hundred_unlike_machines_have_a_few_layouts(repair, most):
    assert len({rule_of(plant).layout for plant in unlike(100, repair)}) <= most


def test_a_rule_does_not_depend_on_the_plants_before_it():
    plants = unlike(6, "lognormal") + [random_plant(seed, "gamma", "weibull") for seed in range(3)]

    def afresh(plants):
        for cache in (cached_rule, curves._middle_curves, quadrature._band_design):
            cache.cache_clear()
        return [rule_of(plant).numbers.tolist() for plant in plants]

    assert afresh(plants) == afresh(plants[::-1])[::-1]


@each_repair
def test_unlike_plants_solved_together_get_their_own_answers(repair):
    plants = unlike(12, repair)
    for found, plant in zip(emq.solve_many(plants), plants, strict=True):
        exact = emq.evaluate(plant, found.rate, found.threshold, method="adaptive")
        assert (found.status, found.solver) == ("optimal", "search")
        assert found.cost_rate == pytest.approx(exact.cost_rate, rel=1e-9)
        assert found.cost_rate == pytest.approx(emq.solve(plant).cost_rate, rel=1e-12)


def time(name, shape):
    keys = dict(median=1, sigma=shape) if name == "lognormal" else dict(scale=1, shape=shape)
    return dict(distribution=name, **keys)


@pytest.mark.parametrize("tolerance", [1e-5, 1e-9])
@pytest.mark.parametrize(
    ("failure", "repair"),
    [
        (("weibull", 0.5), ("lognormal", 1.6)),
        (("weibull", 2), ("gamma", 1)),  # the top of a band
        (("weibull", 2.0001), ("lognormal", 0.5001)),  # the bottom of two
        (("weibull", 5.7), ("weibull", 5)),
        (("lognormal", 2), ("lognormal", 0.25)),
        (("gamma", 400), ("gamma", 0.6)),
    ],
    ids=str,
)
def test_the_measured_error_holds_between_the_grid_points_and_past_the_cuts(
    failure, repair, tolerance
):
    times = {"failure": time(*failure), "repair": time(*repair), "tolerance": tolerance}
    structure = structure_of(RELIABLE.replace(times))
    rule, exact, rng = fixed_rule(structure), Adaptive(structure), np.random.default_rng(0)
    life, limit = (
        curves.FailureCurves(structure.failure, tolerance),
        rule.shortfall_rule.nodes.limit,
    )
    assert rule.error <= tolerance
    for _ in range(8):
        w = limit.failure_cut + (limit.failure_cut - life.centre) * rng.uniform(-2, 0.5)
        b = limit.repair_cut + rng.uniform(-4, 1)
        floor = curves.FLOOR * min(np.exp(w - life.centre), 1)
        got, expected = (r.shortfall(NUMPY, w, b, None, True)[:2] for r in (rule, exact))
        for ours, true, moment in zip(got, expected, rule.repair_moments[::-1], strict=True):
            assert abs(ours - true) <= 2 * tolerance * (true + floor * moment)
        # The cycle adds the mean square to terms of the mean's size, so that is its measure too.
        run = exact.run(NUMPY, w)
        assert rule.run(NUMPY, w)[2:] == pytest.approx(run[2:], abs=3 * tolerance * run.kept)


@pytest.mark.parametrize(("repair", "most"), [("exponential", 12_000), ("lognormal", 60_000)])
def test_pyomo_walks_a_short_cost_rate(repair, most):
    m, plants = pyo.ConcreteModel(), unlike(10, repair)
    m.line = EmqBlock(range(10), plant=dict(enumerate(plants)))
    assert max(sizeof_expression(block.cost_rate.expr) for block in m.line.values()) <= most


@pytest.mark.parametrize("accounting", ["balanced", "published"])
def test_the_collected_cost_is_the_sum_of_its_terms_and_follows_the_host(accounting):
    plant, m = RELIABLE.replace({"accounting": accounting}), pyo.ConcreteModel()
    m.price = pyo.Var(initialize=1)
    m.holding = pyo.Expression(expr=0.5 * m.price)
    m.machine = EmqBlock(plant=plant, inputs={"costs.holding": m.holding})
    m.holding.set_value(2 * m.price**2)
    policy = m.machine.rate.value, m.machine.threshold.value
    exact = emq.evaluate(plant.replace({"costs.holding": 2}), *policy, method="adaptive")
    terms = sum(map(pyo.value, m.machine.costs.values()))
    assert pyo.value(m.machine.cost_rate) == pytest.approx(terms, rel=1e-13)
    assert terms == pytest.approx(exact.cost_rate, rel=1e-9)


def test_the_soft_maximum_is_exact_away_from_its_corner_and_never_overflows():
    logs = np.concatenate([np.linspace(-700, -1, 200), np.linspace(1, 700, 200)])
    found = NUMPY.log_beyond_one(np.exp(logs))
    assert found == pytest.approx(np.maximum(logs, 0), rel=1e-14, abs=1e-15)


@pytest.mark.parametrize("pair", PAIRS[::5], ids="-".join)
def test_complex_steps_agree_with_automatic_derivatives(pair):
    plant = random_plant(3, *pair)
    rule, policy = rule_of(plant), np.array(random_policy(np.random.default_rng(1), plant))
    column = derivatives(rule.layout)(policy, values_of(rule, parameters_of(plant))).full().ravel()
    origin = np.array([[plant.demand_rate], [0.0]])
    (found,) = numeric_derivatives(rule, stack([plant]), policy[:, None], origin, Form())
    cost, gradient, hessian = found
    sizes = policy - [plant.demand_rate, 0]
    assert cost[0] == pytest.approx(column[0], rel=1e-13)
    assert gradient[:, 0] * sizes == pytest.approx(column[1:3] * sizes, abs=1e-12 * cost[0])
    areas = np.outer(sizes, sizes).ravel()
    assert hessian.ravel() * areas == pytest.approx(column[3:] * areas, abs=1e-4 * cost[0])


def test_a_distribution_of_the_users_own_is_solved(monkeypatch):
    """The recipe in the manual, against the same distribution from SciPy."""
    manual, names = (ROOT / "docs" / "architecture.md").read_text(), {}
    exec(next(code for code in manual.split("```") if "HalfNormal" in code)[len("python") :], names)
    monkeypatch.setitem(FAILURES, "halfnormal", names["HalfNormal"])
    own = RELIABLE.replace({"failure": dict(distribution="halfnormal", scale=9)})
    (found,) = emq.solve_many([own])
    wrapped = RELIABLE.replace({"failure": stats.halfnorm(scale=9)})
    exact = emq.evaluate(wrapped, found.rate, found.threshold, method="adaptive")
    assert found.cost_rate == pytest.approx(exact.cost_rate, rel=1e-9)
    assert emq.solve(own).cost_rate == pytest.approx(found.cost_rate, rel=1e-12)


def test_a_solve_leaves_the_blas_threads_as_it_found_them():
    plants = [random_plant(seed) for seed in range(900, 904)]
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(emq.solve, plants))
        after = threadpool_info()
    assert all(library in after for library in before)


def test_the_quantiles_of_samples_are_those_of_the_general_bisection():
    time = Empirical(distribution="empirical", samples=(3, 0, 1, 8, 1), weights=(2, 1, 1, 5, 2))
    odds = np.geomspace(1e-3, 1e3, 20)
    assert time.log_quantiles(odds) == pytest.approx(Distribution.log_quantiles(time, odds))
