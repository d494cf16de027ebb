"""Blocks and solvers inside Pyomo's own tools, and the examples that use them."""

import runpy
import subprocess
import sys
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from plans import best_on_a_grid, build, charged_plan
from plants import RELIABLE, ROOT, WEIBULL
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.dae import ContinuousSet
from pyomo.gdp import Disjunction
from scipy.optimize import minimize

import stlemq_model as emq
from stlemq_model.pyomo import EmqBlock, register_as

# Exponential times keep the expressions short for the tools' walkers.
LIFE = dict(distribution="exponential", mean=20, reference_rate=600, stress_exponent=1)
PLANT = RELIABLE.replace({"failure": LIFE})


@pytest.fixture
def as_ipopt(monkeypatch):
    for factory in (SolverFactory, pyo.SolverFactory):
        monkeypatch.setitem(factory._cls, "ipopt", factory.get_class("ipopt"))  # to put it back
    register_as("ipopt")


def test_the_name_ipopt_is_taken_only_on_request():
    assert "stlemq" not in type(pyo.SolverFactory("ipopt", validate=False)).__mro__[1].__module__
    for keys in (dict(name="stlemq.ipopt"), dict(name=None), dict(name="x", solver="ipopt")):
        with pytest.raises(emq.InputError):
            register_as(**keys)


def test_a_script_for_the_ipopt_executable_runs(as_ipopt):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.f = pyo.Objective(expr=(m.x - 0.25) ** 2)
    solver = pyo.SolverFactory("ipopt", solver_io="nl", executable="bin/ipopt")
    solver.options["halt_on_ampl_error"] = "yes"
    solver.set_options("max_iter=50 tol=1e-9")
    pyo.assert_optimal_termination(solver.solve(m, keepfiles=True, symbolic_solver_labels=True))
    assert m.x.value == pytest.approx(0.25)
    m.c = pyo.Constraint(expr=m.x**2 >= 4)
    results = solver.solve(m, load_solutions=False)
    assert (results.solver.status, results.solver.termination_condition) == (
        "warning",
        "infeasible",
    )
    assert SolverFactory("stlemq.ipopt").name == "stlemq.ipopt"


def test_mindtpy_chooses_machines_through_register_as(as_ipopt):
    """Its cuts assume a convex cost, so it need not find the best, but its plan must be real."""
    plan = charged_plan(4)
    for plant in plan["plants"]:
        plant["failure"] = LIFE | {"mean": plant["failure"]["scale"]}
    m = build(plan)
    results = pyo.SolverFactory("mindtpy").solve(m, mip_solver="appsi_highs", nlp_solver="ipopt")
    assert results.solver.termination_condition in ("optimal", "feasible")
    assert sum(share.value for share in m.share.values()) == pytest.approx(plan["total"])
    assert all(m.share[i].value <= 600 * round(m.open[i].value) + 1e-5 for i in m.I)
    assert pyo.value(m.cost) == pytest.approx(best_on_a_grid(plan), rel=0.05)


@pytest.mark.parametrize("route", ["gdp.bigm", "gdpopt.enumerate"])
def test_a_disjunction_closes_the_dearer_machine(route):
    m = pyo.ConcreteModel()
    m.share = pyo.Var([0, 1], bounds=(0, 600), initialize=200)
    m.paid = pyo.Var([0, 1], bounds=(0, 2e4), initialize=4000)
    plants = {0: PLANT, 1: PLANT.replace({"unit_cost.base": 11})}
    m.line = EmqBlock([0, 1], plant=plants, inputs={"demand_rate": m.share})
    m.order = pyo.Constraint(expr=m.share[0] + m.share[1] == 400)
    m.runs = Disjunction(
        [0, 1],
        rule=lambda m, i: [
            [m.paid[i] >= m.line[i].cost_rate + 300],
            [m.share[i] == 0, m.paid[i] == 0],
        ],
    )
    m.cost = pyo.Objective(expr=m.paid[0] + m.paid[1])
    if route == "gdp.bigm":
        pyo.TransformationFactory(route).apply_to(m, bigM=2e4)
        pyo.SolverFactory("stlemq.bonmin").solve(m)
    else:
        pyo.SolverFactory(route).solve(m, nlp_solver="stlemq.ipopt", mip_solver="highs")
    alone = emq.solve(PLANT.replace({"demand_rate": 400}))
    assert pyo.value(m.cost) == pytest.approx(alone.cost_rate + 300, rel=1e-7)


def test_pyros_finds_the_worst_rent():
    from pyomo.contrib import pyros

    m = pyo.ConcreteModel()
    m.rent = pyo.Param(initialize=0.5, mutable=True)
    m.press = EmqBlock(plant=PLANT, inputs={"costs.holding": m.rent})
    m.cost = pyo.Objective(expr=m.press.cost_rate)
    results = pyo.SolverFactory("pyros").solve(
        m,
        [m.press.rate, m.press.threshold],
        [],
        [m.rent],
        pyros.BoxSet([(0.3, 0.9)]),
        pyo.SolverFactory("stlemq.ipopt"),
        pyo.SolverFactory("stlemq.search"),
        objective_focus=pyros.ObjectiveType.worst_case,
        solve_master_globally=True,
    )
    worst = emq.solve(PLANT.replace({"costs.holding": 0.9}))
    assert results.final_objective_value == pytest.approx(worst.cost_rate, rel=1e-8)


@pytest.mark.parametrize("scheme", ["dae.finite_difference", "dae.collocation"])
def test_a_block_over_time_is_discretised_without_a_warning(scheme, caplog):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.demand = pyo.Var(m.t, initialize=300)
    m.press = EmqBlock(m.t, plant=PLANT, inputs={"demand_rate": m.demand})
    m.season = pyo.Constraint(m.t, rule=lambda m, t: m.demand[t] == 250 + 100 * t)
    pyo.TransformationFactory(scheme).apply_to(m, nfe=2)
    assert (caplog.text, len(m.press)) == ("", len(m.t))
    m.cost = pyo.Objective(expr=sum(block.cost_rate for block in m.press.values()))
    found = pyo.SolverFactory("stlemq.ipopt").solve(m).problem.upper_bound
    each = emq.solve_many([PLANT.replace({"demand_rate": 250 + 100 * t}) for t in m.t])
    assert found == pytest.approx(sum(best.cost_rate for best in each), rel=1e-8)


def test_a_blocks_check_is_that_of_its_present_inputs():
    m = pyo.ConcreteModel()
    m.demand = pyo.Var(initialize=50)
    m.press = EmqBlock(plant=WEIBULL, inputs={"demand_rate": m.demand})
    for demand, keeps_up in ((50, True), (300, False)):
        m.demand.value, m.press.rate.value = demand, 900
        found = m.press.check()
        assert found == emq.check(
            WEIBULL.replace({"demand_rate": demand}), 900, m.press.threshold()
        )
        assert any("cannot keep up" in warning for warning in found.warnings) != keeps_up


def test_the_pyomo_command_finds_the_solvers(tmp_path):
    """It looks for our entry point, so the test lays that out as pip would."""
    import tomllib

    points = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]
    lines = "".join(f"{name} = {target}\n" for name, target in points["pyomo.command"].items())
    (info := tmp_path / "ours-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: ours\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[pyomo.command]\n{lines}")
    (tmp_path / "tiny.py").write_text(
        "import pyomo.environ as pyo\nmodel = pyo.ConcreteModel()\nmodel.x = pyo.Var()\n"
        "model.f = pyo.Objective(expr=(model.x - 3) ** 2 + 7)\n"
    )
    command = [sys.executable, "-c", "from pyomo.scripting.pyomo_main import main; main()", "solve"]
    flags = ["--solver=stlemq.ipopt", "--solver-options=max_iter=20", "--summary", "tiny.py"]
    printed = subprocess.check_output(command + flags, cwd=tmp_path, text=True)
    assert "Function Value: 7.0" in printed


def test_the_opening_example_against_enumeration(capsys):
    example = runpy.run_path(str(ROOT / "examples/opening.py"), run_name="__main__")
    plants, charges = example["plants"], example["charges"]

    def cost(name, share):
        plant = plants[name].replace({"demand_rate": share or 1})
        return emq.solve(plant).cost_rate + charges[name] if share else 0

    costs = {key: cost(*key) for key in product(plants, range(0, 501, 50))}
    seasons = [
        min(costs["new", a] + costs.get(("old", order - a), np.inf) for a in range(0, 501, 50))
        for order in example["orders"].values()
    ]
    assert example["results"].problem.upper_bound == pytest.approx(np.mean(seasons), rel=1e-6)
    assert "summer  new" in capsys.readouterr().out


def test_the_scenario_example_against_scipy():
    example = runpy.run_path(str(ROOT / "examples/scenarios.py"), run_name="__main__")
    plants = {
        s: example["plant"].replace({"demand_rate": d}) for s, d in example["demands"].items()
    }

    def expected(policy):
        return sum(
            p * emq.evaluate(plants[s], *policy).cost_rate for s, p in example["chances"].items()
        )

    best = minimize(expected, [800, 600], method="Nelder-Mead", bounds=[(451, 1000), (1, 1e4)])
    assert example["expected"] == pytest.approx(best.fun, rel=1e-9)
