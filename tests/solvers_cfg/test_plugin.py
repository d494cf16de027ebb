"""stlemq.ipopt and stlemq.cyipopt as solvers for ordinary Pyomo models."""

import math
import os
import signal
import threading
from itertools import pairwise

import pyomo.environ as pyo
import pytest
from hock_schittkowski import FREE, PROBLEMS
from pyomo.contrib.solver.common.factory import SolverFactory

import stlemq_model as emq
import stlemq_model.pyomo


@pytest.fixture(params=["stlemq.ipopt", "stlemq.cyipopt"])
def solver(request):
    return pyo.SolverFactory(request.param)


def model(start, bounds, build, sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(len(start)), initialize=dict(enumerate(start)), bounds=lambda m, i: bounds[i]
    )
    objective, *rows = build(*m.x.values())
    m.f = pyo.Objective(expr=objective, sense=sense)
    m.rows = pyo.ConstraintList(rule=rows)
    for name in ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


def optimum(solver, m, **keys):
    pyo.assert_optimal_termination(solver.solve(m, **keys))
    return [variable.value for variable in m.x.values()]


@pytest.mark.parametrize("number", PROBLEMS)
def test_hock_schittkowski(solver, number):
    m = model(*PROBLEMS[number][:3])
    optimum(solver, m)
    assert pyo.value(m.f) == pytest.approx(PROBLEMS[number][3], rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("scaled", [False, True])
def test_duals_are_slopes_of_the_objective_in_the_bounds(solver, sense, scaled):
    def build(a, b, c, d, e):
        squares = sum((v - 3) ** 2 for v in (a, b, c, d, e))
        return int(sense) * squares, pyo.inequality(0, a, 1), b >= 5, c == 0

    m = model([0] * 5, [FREE] * 3 + [(4, None), (None, -1)], build, sense)
    if scaled:
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor.update([(m.f, 7), (m.x, 0.1), (m.x[3], 30), (m.rows[2], 0.02)])
    assert optimum(solver, m) == pytest.approx([1, 5, 0, 4, -1], abs=1e-5)
    found = [*(m.dual[row] for row in m.rows.values()), m.rc[m.x[3]], m.rc[m.x[4]]]
    found += [m.ipopt_zL_out[m.x[3]], m.ipopt_zU_out[m.x[3]], m.ipopt_zU_out[m.x[4]]]
    assert found == pytest.approx([int(sense) * v for v in (-4, 4, -6, 2, -8, 2, 0, -8)], abs=1e-4)


@pytest.mark.parametrize(
    "name",
    ["exp", "log", "log10", "sqrt"]
    + [f"{a}{f}{h}" for a in ("", "a") for f in ("sin", "cos", "tan") for h in ("", "h")],
)
def test_every_smooth_function(solver, name):
    root = 1.6 if name == "acosh" else 0.6
    target = getattr(math, name)(root)
    m = model(
        [root + 0.2], [(root - 0.3, root + 0.3)], lambda x: [x, getattr(pyo, name)(x) == target]
    )
    assert optimum(solver, m) == pytest.approx([root])


def test_expr_if_ignores_nan_in_its_unused_branch(solver):
    def build(x, y):
        inside = pyo.Expr_if(pyo.inequality(0, y, 1, strict=True), y, (y - 4) ** 2)
        return [pyo.Expr_if(x > 0, pyo.sqrt(x) + 4, (x + 2) ** 2) + inside]

    assert optimum(solver, model([-1, 3], [FREE] * 2, build)) == pytest.approx([-2, 4])


def test_deep_and_shared_expressions(solver):
    """Written out, this tree would have 2^3000 leaves."""
    m = model([0], [FREE], lambda x: [0])
    m.e = pyo.Expression(pyo.Any)
    m.e[0] = m.x[0]
    for i in range(3000):
        m.e[i + 1] = 0.5 * m.e[i] + 0.5 * m.e[i]
    m.f.expr = (m.e[3000] - 2) ** 2 + m.e[3000]
    assert optimum(solver, m) == pytest.approx([1.5])


def test_only_a_change_of_structure_rebuilds(solver):
    def solved(rebuilt):
        assert solver.solve(m).solver.rebuilt == rebuilt
        return pytest.approx(m.x[0].value, abs=1e-6)

    m = model([0, 0], [FREE] * 2, lambda x, y: [0])
    m.p, m.e = pyo.Param(initialize=1, mutable=True), pyo.Expression(expr=m.x[1])
    m.f.expr = m.p * ((m.x[0] - m.p - m.e) ** 2 + m.x[1] ** 2)
    assert solved(True) == 1
    m.p = 2
    m.x[1].setlb(1)
    assert solved(False) == 3
    m.x[1].fix(5)
    assert solved(True) == 7
    m.x[1].fix(6)
    assert solved(False) == 8
    m.e.expr = 2 * m.x[1]
    assert solved(True) == 14
    m.rows.add(m.x[0] <= m.p)
    assert solved(True) == 2
    m.p = 3
    assert solved(False) == 3
    m.rows.deactivate()
    m.x[1].unfix()
    assert solved(True) == 5


def test_a_warm_start_saves_iterations(solver):
    m = model(*PROBLEMS[71][:3])
    cold = solver.solve(m).solver.iterations
    near = dict(mu_init=1e-9, warm_start_bound_push=1e-9, warm_start_mult_bound_push=1e-9)
    warm = solver.solve(m, warmstart=True, options=near).solver.iterations
    assert warm <= 2 < cold
    assert solver.options.value() == {}


@pytest.mark.parametrize(
    ("build", "keys", "condition"),
    [
        (lambda x, y: [x, x**2 + y**2 <= 1, x + y >= 5], {}, "infeasible"),
        (lambda x, y: [-x - y, x >= y], {}, "unbounded"),
        (PROBLEMS[1][2], {"options": {"max_iter": 2}}, "maxIterations"),
        (PROBLEMS[1][2], {"timelimit": 1e-9}, "maxTimeLimit"),
        (lambda x, y: [pyo.log(x) + y**2], {}, "error"),
    ],
)
def test_termination_conditions_are_true(solver, build, keys, condition):
    results = solver.solve(model([-2, 1], [FREE] * 2, build), **keys)
    assert results.solver.termination_condition == condition
    assert optimum(solver, model(*PROBLEMS[1][:3])) == pytest.approx([1, 1])


def test_a_model_with_nothing_free(solver):
    m = model([1], [FREE], lambda x: [x**2, x <= 2])
    m.x.fix()
    assert solver.solve(m).problem.upper_bound == 1
    m.x.fix(3)
    assert solver.solve(m).solver.termination_condition == "infeasible"


def test_what_ipopt_would_ignore_is_refused(solver):
    m = model([1, 1], [(0, 3)] * 2, lambda x, y: [(x - 1.5) ** 2 + (y - x) ** 2])
    m.x[0].domain = pyo.Integers
    with pytest.raises(emq.InputError, match=r"x\[0\] is a free discrete variable"):
        solver.solve(m)
    m.x[0].fix(2)
    assert optimum(solver, m) == pytest.approx([2, 2])
    m.sos = pyo.SOSConstraint(var=m.x, sos=1)
    with pytest.raises(emq.InputError, match="SOSConstraint"):
        solver.solve(m)


def test_it_is_silent_unless_asked(solver, capfd):
    m = model(*PROBLEMS[71][:3])
    solver.solve(m)
    assert capfd.readouterr().out == ""
    solver.solve(m, tee=True)
    assert "Optimal Solution Found" in capfd.readouterr().out


def test_solutions_can_be_loaded_later(solver):
    m = model(*PROBLEMS[1][:3])
    results = solver.solve(m, load_solutions=False)
    assert m.x[0].value == -2
    m.solutions.load_from(results)
    assert m.x[0].value == pytest.approx(1)


def test_the_new_interface():
    m = model(*PROBLEMS[71][:3])
    results = SolverFactory("stlemq.ipopt").solve(m, solver_options={"tol": 1e-10})
    assert results.incumbent_objective == pytest.approx(17.0140173)
    assert results.solver_version >= (3, 14)


def test_ctrl_c_stops_the_solve_and_is_raised(solver):
    def chain(*x):
        return [sum(100 * (b - a**2) ** 2 + (1 - a) ** 2 for a, b in pairwise(x))]

    m = model([-1.2] * 3000, [FREE] * 3000, chain)
    solver.solve(m, options={"max_iter": 0})  # so that the signal lands inside IPOPT
    timer = threading.Timer(0.7, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            solver.solve(m, options={"max_iter": 100_000})
    finally:
        timer.cancel()
    assert m.x[0].value == -1.2
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_powers_of_zero_and_one_at_the_origin(solver, tmp_path):
    m = model([0], [FREE], lambda x: [0])
    m.p = pyo.Param(initialize=1, mutable=True)
    x = m.x[0]
    m.f.expr = x**0 + x**2 + x**4 - 6 * x**m.p
    assert optimum(solver, m, logfile=tmp_path / "log.txt") == pytest.approx([1])
    assert "Optimal Solution Found" in (tmp_path / "log.txt").read_text()
