"""Repeated breakdowns, against a lattice reference, queueing theory and the simulator."""

import json
import warnings

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from plants import REFERENCE, RELIABLE, assert_simulation_agrees, frail_plant, random_policy
from scipy import optimize, stats

import stlemq_model as emq
from stlemq_model.casadi import emq_function
from stlemq_model.core.box import box_of
from stlemq_model.core.evaluation import controllable_cost, evaluations
from stlemq_model.core.integration.curves import FailureCurves
from stlemq_model.core.integration.repeated import building
from stlemq_model.core.integration.repeated.dips import DipSolver
from stlemq_model.core.integration.repeated.gaussians import fit_missing
from stlemq_model.core.integration.rules import cached_rule, linked_rule
from stlemq_model.core.parameters import load_of, parameters_of, structure_of
from stlemq_model.pyomo import EmqBlock

CASES = {
    case["name"]: case
    for case in map(json.loads, (REFERENCE / "repeated.jsonl").read_text().splitlines())
}
PLANTS = {name: emq.Plant.from_dict(case["plant"]) for name, case in CASES.items()}
ASSEMBLY = PLANTS["fitted-assembly"]
MACHINING = ASSEMBLY.replace(
    {
        "failure.median": 58.4,
        "failure.sigma": 1.84,
        "repair": dict(distribution="exponential", mean=3.71),
    }
)
LINKED = ["fitted-assembly", "weibull-gamma-0", "gamma-uniform-0", "longtail-weibull-empirical-0"]


def assert_close(plant, got, expected, tolerance):
    """Both are a cost rate and a fill rate."""
    assert abs(got[0] - expected[0]) <= tolerance * controllable_cost(plant, expected[0])
    assert abs(got[1] - expected[1]) <= tolerance


def figures(at):
    return at.cost_rate, at.fill_rate


def in_block(block, rate, threshold):
    block.rate.set_value(rate, skip_validation=True)
    block.threshold.set_value(threshold, skip_validation=True)
    return figures(block.evaluation())


def in_function(function, rate, threshold, **inputs):
    found = function(rate=rate, threshold=threshold, **inputs)
    return float(found["cost_rate"]), float(found["fill_rate"])


@pytest.mark.parametrize("name", CASES)
def test_a_reference_plant(name):
    case, plant = CASES[name], PLANTS[name]
    function, m = emq_function(plant), pyo.ConcreteModel()
    m.machine = EmqBlock(plant=plant)
    for point in case["points"]:
        if point["demand_rate"] != plant.demand_rate:
            continue
        policy = point["rate"], point["threshold"]
        at = emq.evaluate(plant, *policy)
        assert_close(plant, figures(at), (point["cost_rate"], point["fill_rate"]), 1e-4)
        assert_close(plant, in_function(function, *policy), figures(at), 1e-8)
        assert_close(plant, in_block(m.machine, *policy), figures(at), 1e-8)
        assert at.units_made == pytest.approx(plant.demand_rate * at.cycle_length, rel=1e-9)

    best, expected = emq.solve(plant), case["best"]["cost_rate"]
    assert best.status == "optimal"
    assert best.cost_rate <= expected + 1e-4 * controllable_cost(plant, expected)
    if name.startswith(f"{plant.failure.distribution}-"):  # one plant for each pair
        assert_simulation_agrees(plant, at, cycles=20_000)


@pytest.mark.parametrize("name", LINKED)
def test_a_linked_demand(name):
    plant, m = PLANTS[name], pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=plant.demand_rate, mutable=True)
    m.machine = EmqBlock(plant=plant, inputs={"demand_rate": m.demand})
    function = emq_function(plant, ["demand_rate"])
    for point in CASES[name]["points"]:
        m.demand = demand = point["demand_rate"]
        policy, expected = (
            (point["rate"], point["threshold"]),
            (point["cost_rate"], point["fill_rate"]),
        )
        got, there = in_block(m.machine, *policy), plant.replace({"demand_rate": demand})
        assert_close(there, got, expected, 1e-3)
        assert_close(there, in_function(function, *policy, demand_rate=demand), got, 1e-7)

    # From a load of 0.9 to the limit the cost keeps rising, at a finite slope.
    limit = emq.check(plant, *policy).sustainable_rate
    odds = limit / (plant.max_rate - limit) * (1 - np.geomspace(0.1, 1e-7, 60))
    demands = ca.SX.sym("demand")
    for threshold in plant.max_threshold * np.array([0.03, 1]):
        cost = function(rate=plant.max_rate, threshold=threshold, demand_rate=demands)["cost_rate"]
        slope = ca.Function("slope", [demands], [ca.jacobian(cost, demands)])
        slopes = np.array([float(slope(plant.max_rate * x / (1 + x))) for x in odds])
        assert np.all(np.isfinite(slopes) & (slopes > 0))


def test_every_input_that_moves_the_load_can_be_linked():
    plant = PLANTS["weibull-gamma-0"]
    moved = {
        "demand_rate": 0.6,
        "max_rate": 5.0,
        "failure.scale": 1.5,
        "repair.scale": 0.7,
        "failure.stress_exponent": 0.9,
    }
    function, there = emq_function(plant, list(moved)), plant.replace(moved)
    got = in_function(function, 3, 20, **{path.replace(".", "_"): v for path, v in moved.items()})
    assert_close(there, got, figures(emq.evaluate(there, 3, 20, method="adaptive")), 1e-3)


def test_a_block_warns_when_a_linked_load_is_past_its_promise():
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=650, mutable=True)
    m.machine = EmqBlock(plant=ASSEMBLY, inputs={"demand_rate": m.demand})
    m.demand = 0.999 * emq.check(ASSEMBLY, 1000, 6000).sustainable_rate
    with pytest.warns(emq.AccuracyWarning, match="a load of 0.99.*direct integration gives"):
        in_block(m.machine, 1000, 6000)
    with pytest.warns(emq.AccuracyWarning, match="only up to a load of 0.9"):
        emq_function(ASSEMBLY.replace({"demand_rate": m.demand.value}), ["demand_rate"])


@pytest.mark.parametrize("load", [1e-6, 0.3, 0.9, 0.995])
@pytest.mark.parametrize("repair", ["lognormal", "fixed", "uniform"])
def test_dips_follow_pollaczek_and_khinchine(load, repair):
    plant = frail_plant(1, "exponential", repair)
    dips = DipSolver(plant.failure, plant.repair, 5120).at(load)
    residual = plant.repair.moment(2) / plant.repair.moment(1) ** 2 / 2
    assert dips.size == pytest.approx(1 / (1 - load), rel=1e-8)
    assert dips.depth == pytest.approx(residual / (1 - load), rel=1e-7)
    assert np.abs(dips.early[dips.log_stock < 10]).max() < 1e-6  # they start at a constant rate


def test_exponential_repairs_follow_the_gi_m_1_queue():
    """Depths are then exponential, so the backlog is its duration times their mean."""
    outage = 650 * 3.71
    gain = stats.lognorm(1.84, scale=350 * 58.4 / outage)
    again = optimize.brentq(
        lambda s: gain.expect(lambda y: np.exp((s - 1) * y), ub=100, epsabs=1e-13) - s, 0.01, 0.9
    )
    for method, tolerance in (("adaptive", 1e-7), ("fixed", 1e-4)):
        at = emq.evaluate(MACHINING, 800, 1500, method=method)
        expected = (1 - at.fill_rate) * outage / (1 - again)
        assert at.mean_backlog == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("load", [1e-4, 0.5, 0.97])
def test_adaptive_integration_meets_the_closed_form(load):
    plant = frail_plant(2, "exponential", "exponential", load)
    disguised = plant.replace({"repair": stats.expon(scale=plant.repair.mean)})
    policy = random_policy(np.random.default_rng(0), plant)
    exact = emq.evaluate(plant, *policy)
    general = emq.evaluate(disguised, *policy, method="adaptive")
    assert_close(plant, figures(general), figures(exact), 1e-7)
    level = exact.mean_stock + exact.mean_backlog
    assert general.mean_stock == pytest.approx(exact.mean_stock, abs=1e-7 * level)


@pytest.mark.parametrize(
    ("seed", "pair", "load"),
    [
        (1, ("weibull", "lognormal"), 0.9),
        (2, ("lognormal", "weibull"), 1e-5),
        (3, ("lognormal", "empirical"), None),
        (4, ("gamma", "gamma"), 0.99),
    ],
)
def test_a_random_plant(seed, pair, load):
    plant, rng = frail_plant(seed, *pair, load), np.random.default_rng(seed)
    for _ in range(3):
        policy = random_policy(rng, plant)
        at, exact = (emq.evaluate(plant, *policy, method=way) for way in ("fixed", "adaptive"))
        assert_close(plant, figures(at), figures(exact), 1e-4)
        assert at.units_made == pytest.approx(plant.demand_rate * at.cycle_length, rel=1e-9)

    x = ca.SX.sym("x", 3)
    lighter = plant.replace({"demand_rate": plant.demand_rate / 2})  # to build without a warning
    cost = emq_function(lighter, ["demand_rate"])(*ca.vertsplit(x))[0]
    derivatives = ca.Function("derivatives", [x], [cost, *ca.hessian(cost, x)])
    box, demand = box_of(parameters_of(plant)), plant.demand_rate
    for rate in (demand, box.min_rate, box.max_rate):
        for threshold in (0, box.min_threshold, box.max_threshold):
            for made in (0, demand, plant.max_rate):
                assert all(value.is_regular() for value in derivatives([rate, threshold, made]))


def regular_plant(shape, sigma):
    """A life gains 20 mean outages, and repairs have a long tail."""
    shapes = {"failure.shape": shape, "repair.sigma": sigma, "costs.setup": 1e-3}
    plant = frail_plant(8, load=1e-3).replace(shapes | {"repair.median": 1, "breakdowns": "single"})
    outage = plant.demand_rate * plant.repair.unit * plant.repair.moment(1)
    changes = {"max_threshold": 1e4 * outage, "costs.shortage": 50 * plant.costs.holding}
    changes["failure.scale"] = plant.failure.scale * load_of(plant) / 0.05
    return plant.replace(changes | {"breakdowns": "repeated"}), 20 * outage


def test_far_waves_of_dips_count_after_a_regular_life_and_long_repairs():
    plant, gain = regular_plant(5, 1.6)
    linked = emq_function(plant, ["demand_rate"])
    for policy in ((plant.max_rate, gain), (plant.max_rate, 3 * gain)):
        exact = figures(emq.evaluate(plant, *policy, method="adaptive"))
        assert_close(plant, figures(emq.evaluate(plant, *policy)), exact, 1e-4)
        assert_close(
            plant, in_function(linked, *policy, demand_rate=plant.demand_rate), exact, 1e-3
        )


def test_the_mean_stock_holds_after_a_very_wide_life():
    plant = ASSEMBLY.replace({"failure.sigma": 2.9, "failure.median": 0.3, "repair.sigma": 0.5})
    for threshold in (1000, 5000):
        exact = emq.evaluate(plant, 900, threshold, method="adaptive").mean_stock
        assert emq.evaluate(plant, 900, threshold).mean_stock == pytest.approx(exact, rel=2e-5)


def test_a_goal_out_of_reach_does_not_make_the_gaussians_swing(monkeypatch):
    monkeypatch.setattr(building, "fit_missing", lambda t, goal, *a: fit_missing(t, goal / 300, *a))
    plant, gain = regular_plant(5.01, 0.5)
    rule = cached_rule.__wrapped__(structure_of(plant))
    assert rule.error > rule.promise
    for threshold in gain * np.array([0.7, 1, 3, 10]):
        (at,) = evaluations(rule, parameters_of(plant), plant.max_rate, threshold)
        exact = emq.evaluate(plant, plant.max_rate, threshold, method="adaptive")
        assert_close(plant, figures(at), figures(exact), 1e-4)


def test_the_loosest_tolerance_holds():
    plant = ASSEMBLY.replace({"tolerance": 1e-3})
    at, exact = (emq.evaluate(plant, 900, 3000, method=way) for way in ("fixed", "adaptive"))
    assert_close(plant, figures(at), figures(exact), 1e-2)


def test_scipy_distributions():
    times = {"failure": stats.fisk(3, scale=0.8), "repair": stats.invgauss(1, scale=0.2)}
    plant = ASSEMBLY.replace(times)
    best = emq.solve(plant)
    exact = emq.evaluate(plant, best.rate, best.threshold, method="adaptive")
    assert_close(plant, figures(best.evaluation), figures(exact), 1e-4)
    assert_simulation_agrees(plant, exact, cycles=50_000)


def with_life(frozen):
    return ASSEMBLY.replace(
        {"failure": frozen, "repair": dict(distribution="gamma", shape=0.3, scale=0.3)}
    )


@pytest.mark.parametrize("life", [stats.beta(2, 2, scale=3), stats.uniform(0, 3)])
def test_a_life_with_an_end(life):
    plant = with_life(life)
    linked = emq_function(plant, ["demand_rate"])
    for policy in ((900, 300), (plant.max_rate, 60)):
        exact = figures(emq.evaluate(plant, *policy, method="adaptive"))
        assert_close(plant, figures(emq.evaluate(plant, *policy)), exact, 1e-4)
        found = in_function(linked, *policy, demand_rate=plant.demand_rate)
        assert_close(plant, found, exact, 1e-3)


def test_the_error_of_a_fitted_density_counts(monkeypatch):
    plant = with_life(stats.fisk(3, scale=0.9))
    other = FailureCurves(with_life(stats.fisk(3.1)).failure, 1e-5)
    monkeypatch.setattr(FailureCurves, "density", other.density)
    with pytest.warns(emq.AccuracyWarning, match="only good to about"):
        emq.evaluate(plant, 900, 300)


def test_a_repair_time_with_much_of_its_mass_at_its_end():
    plant = RELIABLE.replace({"repair": stats.beta(0.5, 0.5), "failure.scale": 3})
    at, exact = (emq.evaluate(plant, 500, 300, method=way) for way in ("fixed", "adaptive"))
    assert at.mean_backlog == pytest.approx(exact.mean_backlog, rel=1e-5)


def test_it_tends_to_the_single_model_as_failures_become_rare():
    gaps = []
    for median in (1e2, 1e4, 1e6):
        plant = ASSEMBLY.replace({"failure.median": median, "max_threshold": 1e4})
        rate = 650 + 1 / median  # so that the first run still fails
        repeated, single = (
            emq.evaluate(plant.replace({"breakdowns": kind}), rate, 2).costs["shortage"]
            for kind in ("repeated", "single")
        )
        gaps.append(abs(repeated / single - 1))
    assert gaps[0] > 1e-4 > gaps[2]
    assert gaps[1] < gaps[0] / 10


def test_shapes_beyond_the_fit_warn_or_are_refused():
    wild = ASSEMBLY.replace({"failure.sigma": 3.5, "repair.sigma": 3.5})
    with warnings.catch_warnings():
        warnings.simplefilter("error", emq.AccuracyWarning)
        with pytest.raises((emq.AccuracyWarning, emq.InputError), match="method='adaptive'"):
            emq.evaluate(wild, 900, 3000)


@pytest.mark.parametrize(
    "solver", ["pyomo-ipopt", "algorithm1", "algorithm2", "newton", "sqp", "scipy"]
)
def test_every_solver_finds_the_optimum(solver):
    plant = PLANTS["gamma-gamma-0"]
    found, best = emq.solve(plant, solver=solver, start=(20, 1000)), emq.solve(plant)
    assert found.status == "optimal"
    assert found.cost_rate == pytest.approx(best.cost_rate, rel=1e-8)


def test_a_sweep_across_bands_of_load_agrees_with_solve():
    plants = [ASSEMBLY.replace({"demand_rate": demand}) for demand in (450, 500, 650, 700, 900)]
    *solutions, overloaded = emq.solve_many(plants)
    for plant, found in zip(plants, solutions, strict=False):
        assert found.cost_rate == pytest.approx(emq.solve(plant).cost_rate, rel=1e-10)
    assert "cannot keep up" in overloaded.message


def test_sensitivities_match_differences_of_exact_costs():
    best = emq.solve(ASSEMBLY)
    found = emq.sensitivities(best)
    for path in ("demand_rate", "failure.median", "repair.sigma"):
        value = found[path].value
        moved = [ASSEMBLY.replace({path: value * factor}) for factor in (0.99, 1.01)]
        low, high = (
            emq.evaluate(plant, best.rate, best.threshold, method="adaptive") for plant in moved
        )
        slope = (high.cost_rate - low.cost_rate) / (0.02 * value)
        assert found[path].cost_rate == pytest.approx(slope, rel=3e-3)
        low, high = map(emq.solve, moved)
        slope = (high.threshold - low.threshold) / (0.02 * value)
        assert found[path].threshold == pytest.approx(slope, rel=0.03)


def test_an_independent_solver_reads_the_nl_file(tmp_path):
    import pyomo_pounce  # noqa: F401

    m = pyo.ConcreteModel()
    m.machine = EmqBlock(plant=ASSEMBLY)
    m.cost = pyo.Objective(expr=m.machine.cost_rate)
    m.write(str(tmp_path / "plan.nl"))
    assert (tmp_path / "plan.nl").stat().st_size < 150_000
    m.machine.threshold.value = 3000
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))
    assert m.machine.threshold.value == pytest.approx(6218.96, rel=1e-3)


def test_three_machines_share_a_store_and_an_order():
    names = ["fitted-bottling", "fitted-assembly", "fitted-mill"]
    m = pyo.ConcreteModel()
    m.demand = pyo.Var(names, bounds=(0, 800), initialize=400)
    m.line = EmqBlock(names, plant=PLANTS, inputs={"demand_rate": m.demand})
    m.order = pyo.Constraint(expr=sum(m.demand.values()) == 1500)
    m.store = pyo.Constraint(expr=sum(b.threshold for b in m.line.values()) <= 6000)
    m.total = pyo.Objective(expr=sum(b.cost_rate for b in m.line.values()))
    pyo.assert_optimal_termination(pyo.SolverFactory("stlemq.ipopt").solve(m))
    assert sum(b.threshold.value for b in m.line.values()) == pytest.approx(6000)
    for name, block in m.line.items():
        at, plant = block.evaluation(), PLANTS[name].replace({"demand_rate": m.demand[name].value})
        exact = emq.evaluate(plant, at.rate, at.threshold, method="adaptive")
        assert_close(plant, figures(at), figures(exact), 1e-3)
        assert not block.check().warnings


def test_the_single_models_warning_gives_the_real_figures():
    single = ASSEMBLY.replace({"breakdowns": "single"})
    best = emq.solve(single)
    (warning,) = (text for text in best.warnings if "fail again" in text)
    assert "cost rate of 877.4" in warning
    assert "not 798.52, and a fill rate of 0.836, not 0.972. Set breakdowns = 'repeated'" in warning


def test_the_single_model_is_left_in_peace_where_it_is_right():
    plant = PLANTS["gamma-weibull-0"].replace({"breakdowns": "single", "repair.scale": 0.05})
    plant = plant.replace({"costs.resumption": 0})
    found = emq.check(plant, 6, 500)
    real, promised = (
        emq.evaluate(plant.replace({"breakdowns": kind}), 6, 500) for kind in ("repeated", "single")
    )
    assert found.second_failure_probability > 0.5
    assert_close(plant, figures(promised), figures(real), 0.005)
    assert found.warnings == []


def test_a_sweep_warns_as_single_solves_do():
    single = ASSEMBLY.replace({"breakdowns": "single", "min_rate": 700})
    plants = [single.replace({"costs.holding": holding}) for holding in np.linspace(0.01, 0.1, 30)]
    for plant, found in list(zip(plants, emq.solve_many(plants), strict=True))[::10]:
        real = emq.evaluate(plant.replace({"breakdowns": "repeated"}), found.rate, found.threshold)
        (warning,) = found.warnings
        cost = float(warning.split("cost rate of ")[1].split(",")[0])
        assert cost == pytest.approx(real.cost_rate, rel=1e-4)


@pytest.mark.parametrize(("kind", "confirmed"), [("repeated", True), ("single", False)])
def test_verify_compares_the_cost_and_the_fill_rate(stlemq, tmp_path, kind, confirmed):
    path = tmp_path / "assembly.json"
    path.write_text(json.dumps(ASSEMBLY.to_dict() | {"breakdowns": kind}))
    result = stlemq("solve", str(path), "--verify", "--cycles", "20000", "--json")
    found = json.loads(result.stdout)["verification"]
    assert found["confirmed"] == confirmed
    assert found["simulated_fill_rate"] == pytest.approx(0.921 if confirmed else 0.836, abs=0.005)
    assert ("fail again" in result.stderr) != confirmed
    assert bool(result.stderr) != confirmed


def test_unlike_machines_share_a_layout():
    shapes = [(1.1, 0.5), (1.6, 0.9), (2.2, 0.7)]
    plant = frail_plant(1, load=0.3)
    plants = [plant.replace({"failure.shape": k, "repair.sigma": s}) for k, s in shapes]
    for linked in ([], ["demand_rate"]):
        assert len({linked_rule(plant, linked).layout for plant in plants}) == 1
    for plant, found in zip(plants, emq.solve_many(plants), strict=True):
        assert found.cost_rate == pytest.approx(emq.solve(plant).cost_rate, rel=1e-10)


def test_machines_with_logs_of_unlike_length_share_a_layout():
    rng, plants = np.random.default_rng(0), []
    for sigma, count in ((0.7, 19), (0.8, 27), (0.9, 24), (1.0, 32)):
        samples = rng.lognormal(-3, 0.7, count).tolist()
        repair = dict(distribution="empirical", samples=samples, weights=[3] * count)
        plants.append(ASSEMBLY.replace({"failure.sigma": sigma, "repair": repair}))
    for linked in ([], ["demand_rate"]):
        assert len({linked_rule(plant, linked).layout for plant in plants}) == 1


@pytest.mark.parametrize("safety_stock", [0, "free"])
@pytest.mark.parametrize("count", [300, 3000])
def test_many_samples_keep_their_accuracy(count, safety_stock):
    samples = np.random.default_rng(count).lognormal(np.log(0.06), 1.2, count).tolist()
    samples[0] = 50.0  # one stop that is far longer than the rest
    repair = dict(distribution="empirical", samples=samples)
    plant = ASSEMBLY.replace({"repair": repair, "safety_stock": safety_stock})
    p = parameters_of(plant)._replace(safety_stock=300.0 if safety_stock else 0.0)
    policy = 660, 400
    exact = emq.evaluate(plant, *policy, safety_stock=p.safety_stock, method="adaptive")
    for linked, tolerance in (([], 1e-4), (["demand_rate"], 1e-3)):
        (at,) = evaluations(linked_rule(plant, linked), p, *policy)
        assert_close(plant, figures(at), figures(exact), tolerance)


def test_a_very_regular_life_keeps_its_waves():
    plant = frail_plant(1, load=0.05).replace({"failure.shape": 8})
    gain = (plant.max_rate - plant.demand_rate) * plant.failure.scale
    plant = plant.replace({"max_threshold": 20 * gain})
    for lives in (0.9, 4.4, 11.3):
        policy = plant.demand_rate * 1.001, lives * gain
        at, exact = (emq.evaluate(plant, *policy, method=way) for way in ("fixed", "adaptive"))
        assert at.costs["resumption"] == pytest.approx(exact.costs["resumption"], rel=1e-4)
