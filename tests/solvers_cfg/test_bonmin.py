"""stlemq.bonmin: its answers against enumeration, its statuses, and its child process."""

import io
import signal
import subprocess
import sys
from itertools import compress, product

import numpy as np
import pyomo.environ as pyo
import pytest
from plans import best_on_a_grid, build, charged_plan
from plants import RELIABLE
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

import stlemq_model as emq
from stlemq_model.pyomo import EmqBlock
from stlemq_model.solvers_cfg.engines import bonmin

LENIENT = dict(load_solutions=False, raise_exception_on_nonoptimal_result=False)
SILENT = {"nlp_log_level": 0, "bb_log_level": 0}


def attempt(m, **keys):
    return pyo.SolverFactory("stlemq.bonmin").solve(m, **keys)


def solve(m, **keys):
    results = attempt(m, **keys)
    pyo.assert_optimal_termination(results)
    return results


def lattice(size=3, sense=pyo.minimize):
    """A convex problem in whole numbers, and its objective. At size 40 it takes Bonmin hours."""
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(size, size)), 3 * rng.normal(size=size)
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(size), domain=pyo.Integers, bounds=(-4.5, 4))
    m.x = pyo.Var()
    sums = [sum(a * n for a, n in zip(row, m.n.values(), strict=True)) for row in matrix.tolist()]
    misses = sum((total - b) ** 2 for total, b in zip(sums, target.tolist(), strict=True))
    m.f = pyo.Objective(expr=int(sense) * (misses + (m.x - 3) ** 2), sense=sense)
    m.cap = pyo.Constraint(expr=m.x <= 1)
    return m, lambda n: np.sum((matrix @ n - target) ** 2) + 4


def best_of(cost):
    return min(product(range(-4, 5), repeat=3), key=cost)


def integers(m):
    return tuple(n.value for n in m.n.values())


def two_of_three(**changes):
    """An order that needs two of three like machines, of which the last costs most to open."""
    m = pyo.ConcreteModel()
    m.I = pyo.RangeSet(0, 2)
    m.open, m.share = pyo.Var(m.I, domain=pyo.Binary), pyo.Var(m.I, bounds=(0, 400), initialize=260)
    m.line = EmqBlock(m.I, plant=RELIABLE.replace(changes), inputs={"demand_rate": m.share})
    m.only_if_open = pyo.Constraint(m.I, rule=lambda m, i: m.share[i] <= 400 * m.open[i])
    m.order = pyo.Constraint(expr=sum(m.share.values()) == 790)
    m.cost = pyo.Objective(expr=sum(m.line[i].cost_rate + 500 * (1 + i) * m.open[i] for i in m.I))
    return m


@pytest.fixture
def children(monkeypatch):
    """The processes that are started."""
    started, start = [], subprocess.Popen

    def record(*args, **keys):
        started.append(start(*args, **keys))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", record)
    return started


class Once(io.StringIO):
    """A log that acts as soon as it holds some text."""

    def __init__(self, text, act):
        super().__init__()
        self._text, self._act = text, act

    def write(self, text):
        super().write(text)
        if self._act and self._text in self.getvalue():
            act, self._act = self._act, None
            act()


def test_it_opens_the_machines_that_enumeration_does_and_keeps_them():
    plan = charged_plan(4)
    m = build(plan)
    found = solve(m).problem.upper_bound
    assert found <= best_on_a_grid(plan) * (1 + 1e-7)
    opened = [m.open[i].value for i in m.I]
    assert set(opened) <= {0, 1}
    running = sum(block.evaluation().cost_rate for block in m.line.values())
    assert found == pytest.approx(running + np.dot(plan["charges"], opened), rel=1e-12)
    assert solve(m, max_restarts=0, warmstart=True).problem.upper_bound <= found * (1 + 1e-8)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_it_solves_a_convex_model_and_gives_duals(sense):
    m, cost = lattice(sense=sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.n, 0.3), (m.f, 10)])
    cutoff = int(sense) * (cost(best_of(cost)) + 0.1)
    solve(m, options={"bonmin.node_limit": 1e4, "tol": 1e-9, "cutoff": cutoff})
    assert integers(m) == best_of(cost)
    assert m.dual[m.cap] == pytest.approx(-4 * int(sense), rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"hessian_approximation": "limited-memory"},
        {"algorithm": "B-OA", "oa_decomposition.solution_limit": 1000, "resto.max_iter": 50},
    ],
    ids=str,
)
def test_other_algorithms(options):
    m, cost = lattice()
    solve(m, options=options)
    assert integers(m) == best_of(cost)


@pytest.mark.parametrize("factor", [1e-2, 1e-6, 1e-12])
def test_it_sees_an_objective_that_is_scaled_away(factor):
    m, cost = lattice()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.f] = factor
    assert solve(m).problem.upper_bound == pytest.approx(cost(best_of(cost)), rel=1e-6)


@pytest.mark.parametrize("values", [[0, 2, 4], [0.5, 1.5, 2.5], [1, 2, 7]], ids=str)
def test_it_refuses_a_domain_with_gaps(values):
    m = pyo.ConcreteModel()
    m.sizes = pyo.Set(initialize=values)
    m.size = pyo.Var(domain=m.sizes)
    m.f = pyo.Objective(expr=(m.size - 2.9) ** 2)
    with pytest.raises(emq.InputError, match="size has the domain sizes"):
        solve(m)


def test_a_threshold_in_whole_pallets():
    m = pyo.ConcreteModel()
    m.press, m.pallets = EmqBlock(plant=RELIABLE), pyo.Var(domain=pyo.PositiveIntegers)
    m.whole = pyo.Constraint(expr=m.press.threshold == 200 * m.pallets)
    m.cost = pyo.Objective(expr=m.press.cost_rate)
    best = min(emq.solve(RELIABLE, threshold=200 * n).cost_rate for n in range(1, 10))
    assert solve(m).problem.upper_bound == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize("big_m", [1e7, 1e11])
def test_a_loose_big_m(big_m):
    slopes, charges = [1, 1.3, 1.6], [20, 23, 26]
    m = pyo.ConcreteModel()
    m.open, m.x = pyo.Var(range(3), domain=pyo.Binary), pyo.Var(range(3), bounds=(0, None))
    m.only_if_open = pyo.Constraint(range(3), rule=lambda m, i: m.x[i] <= big_m * m.open[i])
    m.order = pyo.Constraint(expr=sum(m.x.values()) >= 10)
    m.f = pyo.Objective(expr=sum(slopes[i] * m.x[i] ** 2 + charges[i] * m.open[i] for i in m.x))
    best = min(
        np.dot(charges, choice) + 100 / sum(1 / slope for slope in compress(slopes, choice))
        for choice in product((0, 1), repeat=3)
        if any(choice)
    )
    assert solve(m).problem.upper_bound == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("decision", ["threshold", "rate"])
def test_a_limit_on_a_decision_can_close_its_machine(decision):
    m = two_of_three()
    m.share[1].setub(391)  # an even split is a saddle point
    m.room = pyo.Constraint(m.I, rule=lambda m, i: m.line[i].component(decision) <= 5e3 * m.open[i])
    found = solve(m, max_restarts=0).problem.upper_bound
    assert [m.open[i].value for i in m.I] == [1, 1, 0]
    shares = [m.share[i].value for i in (0, 1)]
    alone = sum(emq.solve(RELIABLE.replace({"demand_rate": d})).cost_rate for d in shares)
    assert found == pytest.approx(alone + 1500, rel=1e-6)
    m.open.fix()
    held = pyo.SolverFactory("stlemq.ipopt").solve(m)
    assert held.problem.upper_bound == pytest.approx(found, rel=1e-6)


def test_a_limit_that_keeps_its_machine_open_is_named(caplog):
    m = two_of_three(min_threshold=20)
    m.room = pyo.Constraint(m.I, rule=lambda m, i: 5e3 * m.open[i] >= m.line[i].threshold)
    results = solve(m, max_restarts=0)
    assert [m.open[i].value for i in m.I] == [1, 1, 1]
    for text in (results.solver.message, caplog.text):
        assert "room[0] keeps its machine open" in text
        assert "line[0].threshold cannot go below 20" in text


@pytest.mark.parametrize("options", [{}, SILENT], ids=["logged", "silent"])
def test_a_tree_with_a_failed_node_proves_nothing(options):
    """The best n is 1, but there IPOPT needs more iterations than it is given."""
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 5), initialize=2.4)
    m.x = pyo.Var(initialize=0)
    steep = pyo.Expr_if(m.n <= 1.1, 1e30 * (m.x - 1) ** 8, 0)
    m.f = pyo.Objective(expr=(m.n - 1.4) ** 2 + steep + 1e-3 * m.x**2)
    results = attempt(m, options=options | {"max_iter": 25, "nlp_scaling_method": "none"})
    assert (results.solver.termination_condition, m.n.value) == ("feasible", 2)
    assert "IPOPT failed on a node" in results.solver.message
    assert results.problem.upper_bound == pytest.approx(0.36)


def test_infeasible_and_stopped_are_told_apart():
    solver, (m, cost) = SolverFactory("stlemq.bonmin"), lattice(8)
    options = SILENT | {"node_limit": 0}
    results = solver.solve(m, solver_options=options, raise_exception_on_nonoptimal_result=False)
    assert results.termination_condition == TerminationCondition.iterationLimit
    assert results.solution_status == SolutionStatus.feasible
    assert results.incumbent_objective == pytest.approx(cost(integers(m)))
    results = solver.solve(lattice(8)[0], solver_options=SILENT | {"max_iter": 1}, **LENIENT)
    assert results.termination_condition == TerminationCondition.iterationLimit

    m, _ = lattice()
    m.odd = pyo.Constraint(expr=2 * m.n[0] == 1)
    results = solver.solve(m, **LENIENT)
    assert results.termination_condition == TerminationCondition.locallyInfeasible
    assert results.solution_status == SolutionStatus.noSolution
    m.n[1].bounds = 0.2, 0.8
    assert "n[1] has no whole number" in solver.solve(m, **LENIENT).extra_info.message


def test_an_unbounded_model_is_called_so():
    m, _ = lattice()
    m.f.expr = m.n[0] ** 2 + m.x
    assert attempt(m).solver.termination_condition == "unbounded"


def test_a_feasible_start_is_kept_when_there_is_no_time():
    m, cost = lattice()
    m.n.set_values(dict(enumerate((1, 2, 3))))
    m.x.value = 1
    results = attempt(m, timelimit=1e-9)
    assert results.solver.termination_condition == "maxTimeLimit"
    assert results.problem.upper_bound == pytest.approx(cost((1, 2, 3)))
    assert "no time was left to polish" in results.solver.message


@pytest.mark.parametrize("warm", [False, True])
def test_a_start_that_bonmin_would_not_find_is_kept(warm):
    """From 10 the relaxation slides to 0, as the dip at 10 has no slope to show for itself."""
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 10), initialize=10)
    m.x = pyo.Var(initialize=30 if warm else 0)  # a warm start need not be feasible
    m.c = pyo.Constraint(expr=m.x <= 1)
    m.f = pyo.Objective(expr=m.n - pyo.Expr_if(m.n >= 9.999, 20, 0) + (m.x - 2) ** 2)
    assert solve(m, warmstart=warm).problem.upper_bound == pytest.approx(-9)
    m.n.value = None
    assert solve(m).problem.upper_bound == pytest.approx(1)


def test_a_time_limit_leaves_time_to_polish_the_best_so_far(monkeypatch, children):
    (m, cost), clock = lattice(40), bonmin.perf_counter
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    log = Once("Integer sol", lambda: monkeypatch.setattr(bonmin, "perf_counter", late))

    def late():
        return clock() + 950

    results = attempt(m, timelimit=1000, tee=log)
    assert results.solver.termination_condition == "maxTimeLimit"
    assert results.problem.upper_bound == pytest.approx(cost(integers(m)))
    assert m.dual[m.cap] == pytest.approx(-4, rel=1e-6)
    assert all(child.poll() is not None for child in children)


@pytest.mark.parametrize("algorithm", ["B-BB", "B-OA"])
def test_ctrl_c_ends_the_child_and_loads_nothing(algorithm, children):
    m, _ = lattice(40)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    log = Once("", lambda: signal.raise_signal(signal.SIGINT))
    try:
        with pytest.raises(KeyboardInterrupt):
            attempt(
                m, tee=log, options={"algorithm": algorithm, "nlp_log_at_root": 5}, timelimit=60
            )
    finally:
        signal.signal(signal.SIGINT, before)
    assert m.x.value is None
    assert all(child.poll() is not None for child in children)


def test_a_child_that_dies_leaves_its_best_solution_and_the_cause(children):
    class Killer(io.StringIO):
        def write(self, text):
            if "Integer sol" in text:
                children[-1].stdin.close()  # as when the parent is killed

    m, cost = lattice(40)
    results = attempt(m, tee=Killer(), timelimit=60)
    assert (results.solver.termination_condition, results.solver.status) == ("feasible", "warning")
    assert "process died with exit code 1" in results.solver.message
    assert results.problem.upper_bound == pytest.approx(cost(integers(m)))


@pytest.mark.parametrize("option", [{"node_limt": 5}, {"algorithm": "B-XX"}, {"node_limit": 0.5}])
def test_it_refuses_an_option_by_name(option):
    with pytest.raises(emq.InputError, match=f"option {next(iter(option))} = "):
        solve(lattice()[0], options=option)


def test_its_option_file_is_checked_and_goes_under_the_callers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "bonmin.opt"
    path.write_text("bonmin.cutoff 1d-3  # nothing is so good\n")
    assert attempt(lattice()[0]).solver.termination_condition == "infeasible"
    solve(lattice()[0], options={"cutoff": 1000})
    path.write_text("bonmin.node_limt 10\n")
    with pytest.raises(emq.InputError, match="option node_limt = "):
        attempt(lattice()[0])
    assert list(tmp_path.iterdir()) == [path]


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "plan.py"
    script.write_text(
        "import pyomo.environ as pyo, stlemq_model.pyomo\n"
        "print('once')\n"
        "m = pyo.ConcreteModel()\n"
        "m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 9))\n"
        "m.f = pyo.Objective(expr=(m.n - 4.3) ** 2)\n"
        "pyo.SolverFactory('stlemq.bonmin').solve(m)\n"
        "print(m.n.value)\n"
    )
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert (run.stdout.split(), run.stderr) == (["once", "4.0"], "")
