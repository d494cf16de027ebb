"""One suite for every solver, and the comparison of them."""

import sys

import pytest
from plants import CASES, FRAIL, RELIABLE, WEIBULL, random_plant
from scipy.optimize import Bounds, minimize

import stlemq_model as emq
from stlemq_model.solvers_cfg import registry

SOLVERS = [*registry.solver_names(), "pyomo:stlemq.cyipopt"]
each_solver = pytest.mark.parametrize("solver", SOLVERS)
DEAR_SHORTAGE = RELIABLE.replace({"repair.mean": 2, "costs.shortage": 100, "failure.shape": 1})
BOUNDED = {
    "max_rate": WEIBULL.replace({"unit_cost.linear": 0}),
    "max_threshold": WEIBULL.replace({"max_threshold": 6000}),
    "min_rate": WEIBULL.replace({"min_rate": 2100}),
    "min_threshold": WEIBULL.replace({"min_threshold": 9000}),
}


@each_solver
@pytest.mark.parametrize("start", [None, (800, 5000), (2500, 10_000), (300.01, 0.01)], ids=str)
def test_interior_optimum_from_good_and_bad_starts(solver, start):
    found = emq.solve(WEIBULL, solver=solver, start=start)
    assert found.status == "optimal"
    assert (found.rate, found.threshold) == pytest.approx((1790.17, 7759.92), abs=0.05)
    assert not any(found.multipliers.values())
    assert found.trace[-1].cost_rate == pytest.approx(found.cost_rate)


@each_solver
@pytest.mark.parametrize("bound", BOUNDED)
def test_an_active_bound_and_its_multiplier(solver, bound):
    plant, decision = BOUNDED[bound], bound[4:]
    start = (plant.min_rate or 800) + 100, (plant.min_threshold or 4000) + 100
    found = emq.solve(plant, solver=solver, start=start)
    assert found.status == "optimal"
    assert getattr(found, decision) == getattr(plant, bound)
    inward = 0.01 if bound.startswith("min") else -0.01
    tighter = emq.solve(plant, **{decision: getattr(plant, bound) + inward})
    expected = dict.fromkeys(BOUNDED, 0) | {bound: (tighter.cost_rate - found.cost_rate) / 0.01}
    assert found.multipliers == pytest.approx(expected, rel=1e-3)


@each_solver
def test_the_edge_where_the_machine_never_rests(solver):
    plant = emq.Plant.from_dict(CASES[0]["plant"])
    found, best = emq.solve(plant, solver=solver, start=(0.65, 5)), emq.solve(plant)
    assert found.status == "optimal"
    assert found.rate == best.rate < plant.demand_rate * (1 + 1e-6)
    slope = (emq.solve(plant, rate=found.rate + 1e-6).cost_rate - best.cost_rate) / 1e-6
    assert found.multipliers["min_rate"] == pytest.approx(slope, rel=1e-3)


@each_solver
def test_an_iteration_limit_is_never_optimal(solver):
    found = emq.solve(WEIBULL, solver=solver, start=(400, 500), options={"max_iter": 1})
    assert found.status == "iteration_limit"
    assert "No optimum" in found.warnings[0]


@each_solver
@pytest.mark.parametrize(
    "plant",
    [FRAIL, RELIABLE.replace({"repair": dict(distribution="lognormal", median=0.4, sigma=0.6)})],
    ids=["repeated", "lognormal"],
)
def test_other_models_and_a_held_rate(solver, plant):
    for held in ({}, {"rate": 700}):
        found = emq.solve(plant, solver=solver, start=(700, 900), **held)
        assert found.status == "optimal"
        assert found.cost_rate == pytest.approx(emq.solve(plant, **held).cost_rate, rel=1e-9)


@each_solver
@pytest.mark.parametrize("safety_stock", ["free", 1400])
@pytest.mark.parametrize("floor", [None, 0.999])
def test_a_safety_stock_and_a_floor_are_solved_or_refused_by_name(solver, safety_stock, floor):
    plant = DEAR_SHORTAGE.replace({"safety_stock": safety_stock, "min_fill_rate": floor})
    if floor and solver in ("algorithm1", "newton", "scipy"):
        with pytest.raises(emq.InputError, match=f"{solver} cannot take a min_fill_rate"):
            emq.solve(plant, solver=solver)
        return
    best = emq.solve(plant)
    for start in (None, (700, 1900), (900, 5000, 1400)):
        found = emq.solve(plant, solver=solver, start=start)
        assert found.status == "optimal"
        assert found.policy == pytest.approx(best.policy, rel=1e-4)
        assert found.multipliers == pytest.approx(best.multipliers, rel=1e-3)
        assert found.evaluation.fill_rate >= (floor or 0)
        assert found.trace[-1].safety_stock == pytest.approx(best.safety_stock, rel=1e-4)


def test_an_own_solver_gets_only_the_problems_that_it_handles(monkeypatch):
    def slsqp(problem, options):
        floor = {"type": "ineq", "fun": lambda x: -problem.excess(x * problem.start)[0]}
        found = minimize(
            lambda x: problem.cost(x * problem.start) / 100,
            [1.0] * len(problem.start),
            bounds=Bounds(problem.lower / problem.start, problem.upper / problem.start),
            constraints=[floor] if problem.plant.min_fill_rate else [],
            tol=1e-12,
        )
        return found.x * problem.start

    monkeypatch.setattr(registry, "_registered", {})
    emq.register_solver("two", slsqp)
    emq.register_solver("all", slsqp, handles=["safety_stock", "min_fill_rate"])
    given = DEAR_SHORTAGE.replace({"safety_stock": 400})
    both = given.replace({"safety_stock": "free", "min_fill_rate": 0.999})
    rows = emq.compare([given, both], solvers=["two", "all"], start=(700, 2000, 400))
    assert [row.status for row in rows] == ["optimal", "optimal", "unavailable", "optimal"]
    assert "two cannot take a free safety_stock or a min_fill_rate" in rows[2].message
    assert rows[3].gap < 1e-8
    with pytest.raises(emq.InputError, match="did you mean 'safety_stock'"):
        emq.register_solver("typo", slsqp, handles="safety_stok")


@each_solver
def test_a_misspelt_option_is_an_error(solver, capfd):
    with pytest.raises(emq.InputError, match="max_itr"):
        emq.solve(WEIBULL, solver=solver, options={"max_itr": 5})
    assert capfd.readouterr().out == ""


def test_ipopt_traces_its_barrier_parameter():
    barriers = [step.barrier_parameter for step in emq.solve(WEIBULL, start=(800, 5000)).trace]
    assert barriers == sorted(barriers, reverse=True)
    assert barriers[-1] < 1e-6 * barriers[0]


def test_settings_come_from_a_file_and_options_go_over_them(tmp_path):
    path, how = tmp_path / "solvers.toml", dict(solver="newton", start=(400, 500))
    path.write_text("[newton]\nmax_iter = 2\n")
    assert emq.solve(WEIBULL, **how, settings=path).iterations == 2
    assert emq.solve(WEIBULL, **how, settings=path, options={"max_iter": 3}).iterations == 3
    path.write_text("[newtom]\nmax_iter = 2\n")
    with pytest.raises(emq.InputError, match="did you mean 'newton'"):
        emq.solve(WEIBULL, settings=path)


def test_compare_has_a_row_for_own_failing_lying_and_missing_solvers(monkeypatch):
    def simplex(problem, options):
        bounds = list(zip(problem.lower, problem.upper, strict=True))
        return minimize(
            problem.cost, problem.start, method="Nelder-Mead", bounds=bounds, **options
        ).x

    monkeypatch.setattr(registry, "_registered", {})
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    emq.register_solver("simplex", simplex, {"tol": 1e-9})
    emq.register_solver("crashes", lambda problem, options: 1 / 0)
    emq.register_solver("idle", lambda problem, options: problem.start)
    names = ["simplex", "crashes", "idle", "pyomo:no_such_solver", "pyomo:stlemq.cyipopt"]
    rows = emq.compare(WEIBULL, solvers=names)
    assert [row.status for row in rows] == ["optimal", "failed", "failed", *["unavailable"] * 2]
    assert rows[0].gap < 1e-10 < rows[2].gap
    assert "ZeroDivisionError" in rows[1].message
    assert "stlemq install-cyipopt" in rows[4].message


def test_compare_summarises_many_plants():
    plants = [random_plant(seed, "exponential") for seed in range(6)]
    rows = emq.compare(plants, solvers=["ipopt", "newton"], settings={"newton": {"max_iter": 1}})
    assert [line["success_rate"] for line in rows.summary()] == [1, 0]
    lines = emq.plots.performance_profile(rows).get_lines()
    assert [line.get_ydata()[-1] for line in lines] == [1, 0]
