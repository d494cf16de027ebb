"""Properties that the formulas must have, whatever the plant."""

import math
import tracemalloc

import casadi as ca
import numpy as np
import pytest
from plants import FRAIL, PAIRS, RELIABLE, WEIBULL, random_plant, random_policy
from scipy import stats
from scipy.special import hyp1f1

import stlemq_model as emq
from stlemq_model.casadi import emq_function
from stlemq_model.core.algebra import NUMPY
from stlemq_model.core.box import box_of
from stlemq_model.core.parameters import parameters_of
from stlemq_model.core.plant import paths

each_pair = pytest.mark.parametrize("pair", PAIRS, ids="-".join)


def figures(at):
    values = at.to_dict()
    return values.pop("costs") | values


@each_pair
@pytest.mark.parametrize("accounting", ["balanced", "published"])
def test_fixed_rule_is_accurate_and_smooth_across_the_box(pair, accounting):
    seed = PAIRS.index(pair)
    plant, rng = random_plant(seed, *pair, accounting=accounting), np.random.default_rng(seed)
    for _ in range(4):
        policy = random_policy(rng, plant)
        at, exact = emq.evaluate(plant, *policy), emq.evaluate(plant, *policy, method="adaptive")
        size = sum(map(abs, exact.costs.values()))
        assert at.costs == pytest.approx(exact.costs, abs=1e-8 * size)
        assert at.fill_rate == pytest.approx(exact.fill_rate, abs=1e-8)
        assert sum(at.costs.values()) == pytest.approx(at.cost_rate, abs=1e-13 * size)
        if accounting == "balanced":
            assert at.units_made == pytest.approx(plant.demand_rate * at.cycle_length, rel=1e-12)

    x, box = ca.SX.sym("x", 2), box_of(parameters_of(plant))
    cost = emq_function(plant)(x[0], x[1])[0]
    everything = ca.Function("all", [x], [ca.vertcat(cost, *map(ca.vec, ca.hessian(cost, x)))])
    for corner in [(float(rate), float(level)) for rate in box[:2] for level in box[2:]]:
        assert np.isfinite(everything(corner).full()).all()


@pytest.mark.parametrize("plant", [RELIABLE, FRAIL], ids=["single", "repeated"])
def test_the_classical_epq_returns_as_failures_vanish(plant):
    plant = plant.replace({f"failure.{plant.failure.scale_key}": 1e13})
    best = emq.solve(plant, rate=900)
    fixed, holding = plant.costs.setup + plant.costs.maintenance, plant.costs.holding
    slack, unit = 1 - 300 / 900, plant.unit_cost
    material = 300 * (unit.base + unit.linear * 900 + unit.inverse / 900)
    assert best.threshold == pytest.approx(math.sqrt(2 * fixed * 300 * slack / holding), rel=1e-7)
    epq = math.sqrt(2 * fixed * 300 * holding * slack)
    assert best.cost_rate == pytest.approx(material + epq, rel=1e-10)


@pytest.mark.parametrize(("time", "money"), [(8760, 100), (1 / 8760, 1e-6), (1, 1e-6)])
def test_the_policy_does_not_depend_on_the_units(time, money):
    """One old unit of time is `time` new ones, and likewise for money."""
    factors = dict.fromkeys(["demand_rate", "max_rate", "failure.reference_rate"], 1 / time)
    factors |= dict.fromkeys(["failure.scale", "repair.mean"], time)
    factors |= dict.fromkeys(["costs.setup", "costs.resumption", "costs.maintenance"], money)
    factors |= dict.fromkeys(["costs.holding", "costs.shortage", "costs.repair"], money / time)
    factors |= {"unit_cost.base": money, "unit_cost.linear": money * time}
    factors |= {"unit_cost.inverse": money / time}
    values = paths(WEIBULL)
    new = emq.solve(WEIBULL.replace({path: values[path] * f for path, f in factors.items()}))
    old = emq.solve(WEIBULL)
    converted = (new.rate * time, new.threshold, new.cost_rate * time / money)
    assert converted == pytest.approx((old.rate, old.threshold, old.cost_rate), rel=1e-7)


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_phi_is_accurate_from_zero_to_infinity(k):
    x = np.append(0, np.geomspace(1e-12, 1e12, 500))
    assert NUMPY.phi(k, x) == pytest.approx(hyp1f1(1, k + 1, -x) / math.factorial(k), rel=5e-12)


@pytest.mark.parametrize(
    ("failure", "repair"),
    [
        (stats.fisk(3, scale=3), stats.invgauss(0.5, scale=0.8)),
        (stats.halfnorm(scale=3), stats.triang(0.3, 0.1, 0.8)),
    ],
    ids=["loglogistic-invgauss", "halfnormal-triangular"],
)
def test_scipy_distributions(failure, repair):
    plant = RELIABLE.replace({"failure.distribution": failure, "repair": repair})
    best, rng = emq.solve(plant), np.random.default_rng(0)
    assert best.status == "optimal"
    for policy in [(best.rate, best.threshold), *(random_policy(rng, plant) for _ in range(3))]:
        exact = emq.evaluate(plant, *policy, method="adaptive").cost_rate
        assert emq.evaluate(plant, *policy).cost_rate == pytest.approx(exact, rel=1e-6)
    run = emq.simulate(plant, best.rate, best.threshold)
    assert run.cost_rate == pytest.approx(best.cost_rate, abs=4 * run.standard_error)


def test_a_scipy_distribution_agrees_with_its_own_class():
    own = RELIABLE.replace({"repair": dict(distribution="gamma", shape=2.5, scale=0.2)})
    wrapped = own.replace(
        {"failure.distribution": stats.weibull_min(2, scale=12), "repair": stats.gamma(2.5, 0, 0.2)}
    )
    expected = figures(emq.evaluate(own, 400, 900))
    assert figures(emq.evaluate(wrapped, 400, 900)) == pytest.approx(expected, rel=1e-7)


def test_thousands_of_repair_samples_are_thinned_without_loss():
    samples = np.random.default_rng(0).lognormal(-1, 0.8, 3000)
    plant = RELIABLE.replace({"repair": dict(distribution="empirical", samples=samples)})
    exact = emq.evaluate(plant, 320, 200, method="adaptive").cost_rate
    assert emq.evaluate(plant, 320, 200).cost_rate == pytest.approx(exact, rel=1e-7)


def test_adaptive_integration_of_50_000_samples_is_exact_in_little_memory():
    samples = np.random.default_rng(0).lognormal(-1, 0.8, 50_000)
    life, repair = stats.expon(scale=3), dict(distribution="empirical", samples=samples)
    plant = RELIABLE.replace(
        {"failure": dict(distribution="exponential", mean=3), "repair": repair}
    )
    tracemalloc.start()
    found = emq.evaluate(plant, 600, 450, method="adaptive")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # At P = 2 D a failure at t leaves stock for a time t, so each sample has a closed form.
    end = np.minimum(samples, 1.5)
    outlast = samples * life.cdf(end) - (3 - (3 + end) * life.sf(end))
    backlog_time = outlast.mean() * plant.max_rate / (plant.max_rate - 300)
    assert (1 - found.fill_rate) * found.cycle_length == pytest.approx(backlog_time, rel=1e-11)
    assert peak < 100e6


def test_tolerance_trades_size_for_accuracy():
    plant = RELIABLE.replace({"repair": dict(distribution="lognormal", median=0.4, sigma=0.8)})
    coarse = plant.replace({"tolerance": 1e-4})
    assert emq_function(coarse).n_instructions() < emq_function(plant).n_instructions() / 2
    expected = emq.evaluate(plant, 350, 500).cost_rate
    assert emq.evaluate(coarse, 350, 500).cost_rate == pytest.approx(expected, rel=1e-4)


def test_a_rule_that_falls_short_says_so():
    plant = RELIABLE.replace({"failure.distribution": stats.uniform(0, 5)})
    with pytest.warns(emq.AccuracyWarning, match="only good to about"):
        best = emq.solve(plant)
    assert any("only good to about" in warning for warning in best.warnings)


def test_a_breakdown_too_dear_for_the_rule_is_flagged():
    plant = RELIABLE.replace({"costs.shortage": 1e14, "failure.shape": 5})
    with pytest.warns(emq.AccuracyWarning, match="times an average cycle"):
        emq.evaluate(plant.replace({"failure.scale": 1e4}), 600, 10_000)


def test_repeated_breakdowns_cost_what_the_single_model_hides():
    promised = emq.solve(FRAIL.replace({"breakdowns": "single"}))
    found = promised.rate, promised.threshold, promised.cost_rate
    assert found == pytest.approx((1664.10, 3232.26, 4361.61), abs=0.01)
    assert emq.evaluate(FRAIL, *found[:2]).cost_rate == pytest.approx(5075.68, abs=0.01)
    best = emq.solve(FRAIL)
    found = best.rate, best.threshold, best.cost_rate
    assert found == pytest.approx((2500, 6946.03, 4954.70), abs=0.01)


def test_repeated_tends_to_single_as_failures_become_rare():
    for mean in (1e4, 1e6, 1e8):
        plant = FRAIL.replace({"failure.mean": mean})
        single = emq.evaluate(plant.replace({"breakdowns": "single"}), 900, 3000)
        assert figures(emq.evaluate(plant, 900, 3000)) == pytest.approx(
            figures(single), rel=2000 / mean
        )


@pytest.mark.parametrize("slack", [1e-2, 1e-5, 1e-9])
def test_repeated_stays_accurate_next_to_instability(slack):
    plant = FRAIL.replace({"failure.mean": 50 * 300 * 0.4 / 2200 / (1 - slack)})
    exact = figures(emq.evaluate(plant, 900, 3000, method="adaptive"))
    assert figures(emq.evaluate(plant, 900, 3000)) == pytest.approx(exact, rel=1e-9, abs=1e-12)


def test_repeated_takes_shape_one_and_refuses_a_machine_that_cannot_keep_up():
    alike = FRAIL.replace(
        {
            "failure.distribution": "weibull",
            "failure.shape": 1,
            "failure.scale": 3.5,
            "repair": dict(distribution="gamma", shape=1, scale=0.4),
        }
    )
    assert emq.evaluate(alike, 900, 3000) == emq.evaluate(FRAIL, 900, 3000)
    for use in (emq.solve, emq_function):
        with pytest.raises(emq.InputError, match="cannot keep up"):
            use(alike.replace({"failure.shape": 2, "failure.scale": 1}))
        with pytest.raises(emq.InputError, match=r"sustainable rate at max_rate is 119\.05"):
            use(FRAIL.replace({"failure.mean": 1}))
