"""What the Pyomo solvers owe to Pyomo's interfaces, to IPOPT's users and to their process."""

import gc
import io
import math
import pickle
import signal
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from plants import RELIABLE
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.repn.plugins.nl_writer import NLWriter

import stlemq_model as emq
from stlemq_model.pyomo import EmqBlock, register_as

LENIENT = dict(load_solutions=False, raise_exception_on_nonoptimal_result=False)


@pytest.fixture(params=["stlemq.ipopt", "stlemq.cyipopt"])
def name(request):
    return request.param


def small():
    """The optimum is x = 0, y = 1, where the row's dual is -2."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.5), pyo.Var(initialize=3)
    m.f = pyo.Objective(expr=(m.x - 1) ** 2 + (m.y - 2) ** 2)
    m.c = pyo.Constraint(expr=m.x + m.y <= 1)
    return m


def test_results_are_filled_in(name):
    solver, m, timer, stream = SolverFactory(name), small(), HierarchicalTimer(), io.StringIO()
    assert type(solver).CONFIG is not SolverBase.CONFIG
    results = solver.solve(m, timer=timer, tee=stream, load_solutions=False)
    assert results.solver_log == stream.getvalue()
    assert results.solver_log.count("EXIT: Optimal Solution Found") == 1
    assert results.timing_info.timer is timer
    assert {"translate", "ipopt", "check"} <= set(timer.get_timers())
    assert results.incumbent_objective == pytest.approx(2)
    assert m.x.stale
    results.solution_loader.load_vars([m.x])
    assert (m.x.stale, m.y.stale, m.y.value) == (False, True, 3)


def test_there_is_no_incumbent_without_an_objective_or_a_solution(name):
    solver, m = SolverFactory(name), small()
    assert solver.solve(m, solver_options={"max_iter": 0}, **LENIENT).incumbent_objective is None
    m.f.deactivate()
    assert solver.solve(m).incumbent_objective is None
    m.apart = pyo.Constraint(expr=m.x + m.y >= 2)
    results = solver.solve(m, **LENIENT)
    assert (results.incumbent_objective, results.solution_status) == (
        None,
        SolutionStatus.infeasible,
    )


def test_a_constant_row_that_fails_leaves_no_solution(name):
    solver, m = SolverFactory(name), small()
    m.floor = pyo.Constraint(expr=m.x >= 0)
    m.x.fix(-1)
    with pytest.raises(NoOptimalSolutionError, match="floor has no free variable"):
        solver.solve(m)
    with pytest.raises(NoSolutionError):
        solver.solve(m, raise_exception_on_nonoptimal_result=False)
    results = solver.solve(m, **LENIENT)
    assert results.termination_condition == TerminationCondition.provenInfeasible
    assert results.solution_loader.get_number_of_solutions() == 0
    assert pyo.SolverFactory(name).solve(m).solver.termination_condition == "infeasible"
    assert m.y.value == 3


def test_a_later_load_brings_the_suffixes_and_needs_no_objective(name):
    solver, m = pyo.SolverFactory(name), small()
    m.y.setub(0.5)
    m.x.setub(10)
    results = solver.solve(m, load_solutions=False, suffixes=["dual", "ipopt_zU_out"])
    m.solutions.load_from(results)
    assert (m.dual[m.c], m.ipopt_zU_out[m.y]) == pytest.approx((-1, -2), abs=1e-6)
    m.f.deactivate()
    m.x.value = 9
    m.solutions.load_from(solver.solve(m, load_solutions=False))
    assert m.x.value + m.y.value <= 1


def test_one_calls_settings_do_not_reach_the_next(name, capsys):
    solver = pyo.SolverFactory(name, options={"tol": 1e-9})
    keys = dict(options={"max_iter": 0}, timelimit=50, report_timing=True, load_solutions=False)
    assert solver.solve(small(), **keys).solver.termination_condition == "maxIterations"
    assert "translate" in capsys.readouterr().out
    pyo.assert_optimal_termination(solver.solve(small()))
    assert (solver.options.value(), capsys.readouterr().out) == ({"tol": 1e-9}, "")


@pytest.mark.parametrize(
    "options",
    [
        *({"max_iter": limit} for limit in (1e3, np.int64(50), np.float32(50), "50")),
        {"max_cpu_time": 10, "tol": "1e-9", "mu_init": np.float64(0.1)},
        {"nlp_scaling_method": "user-scaling"},
        {"nlp_scaling_method": "User-Scaling"},
        "mu_strategy=adaptive max_iter=50",
        {"hessian_approximation": "limited-memory", "OF_mu_strategy": "adaptive"},
        {"halt_on_ampl_error": "yes", "check_derivatives_for_naninf": True},
    ],
    ids=str,
)
def test_options_that_work(name, options, capfd):
    results = pyo.SolverFactory(name).solve(small(), options=options)
    assert results.problem.upper_bound == pytest.approx(2)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("max_iter", 2.5),
        ("max_iter", True),
        ("max_iter", -1),
        ("max_iter", 1e30),
        ("tol", math.nan),
        ("tol", None),
        ("max_itr", 5),
        ("mu_strategy", "fast"),
        ("mu_strategy", 1),
        ("linear_solver", "ma57"),
        ("warm_start_same_structure", "yes"),
        ("obj_scaling_factor", -1),
        ("replace_bounds", "yes"),
        ("output_file", "no/such/folder/run.log"),
        ("option_file_name", "missing.opt"),
    ],
)
def test_options_that_cannot_work_are_refused_by_name(name, option, value):
    with pytest.raises(emq.InputError, match=f"option {option} = "):
        pyo.SolverFactory(name).solve(small(), options={option: value})


def test_what_is_no_concrete_model_is_refused(name):
    abstract = pyo.AbstractModel()
    abstract.x = pyo.Var()
    abstract.f = pyo.Objective(rule=lambda m: m.x**2)
    for model, message in ((abstract, "create_instance"), (None, "must be a model")):
        with pytest.raises(emq.InputError, match=message):
            pyo.SolverFactory(name).solve(model)


def test_an_option_file_goes_over_our_defaults_and_under_the_callers(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("# limits\nmax_iter 1  # few\n")
    solver = pyo.SolverFactory(name)
    assert solver.solve(small()).solver.iterations == 1
    assert solver.solve(small(), options={"max_iter": 2}).solver.iterations == 2


@pytest.mark.parametrize(
    "text",
    [
        "tol 1d-6 max_iter 1",
        'tol 0x1p-20\r\nmax_iter "1"',
        "max_iter 1\nmax_iter 7\n",
        "# caf\xe9, it's\nmax_iter\n\t1 # max_iter 2",
        "resto.max_iter 5\noutput_file it's#1.log\nmax_iter 1\n",
    ],
)
def test_an_option_file_is_read_as_ipopt_reads_it(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_bytes(text.encode("latin-1"))
    x = ca.SX.sym("x")
    own = ca.nlpsol("own", "ipopt", {"x": x, "f": x**4}, {"print_time": False})
    own(x0=1)
    files = set(tmp_path.iterdir())
    results = pyo.SolverFactory("stlemq.ipopt").solve(small())
    assert results.solver.iterations == own.stats()["iter_count"] == 1
    assert set(tmp_path.iterdir()) == files


def test_a_misspelt_option_in_the_file_is_the_one_that_is_named(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("tol 1e-6\nmax_itr 5\n")
    with pytest.raises(emq.InputError, match="option max_itr = "):
        pyo.SolverFactory(name).solve(small())


def test_an_alias_takes_the_keywords_of_the_executable_and_its_writer():
    register_as("executable_alias")
    keys = NLWriter.CONFIG().value() | dict(keepfiles=True, use_signal_handling=False)
    solver = pyo.SolverFactory("executable_alias", executable="ipopt", solver_io="nl")
    pyo.assert_optimal_termination(solver.solve(small(), **keys))
    newer = SolverFactory("executable_alias", executable="ipopt")
    newer.config.writer_config.linear_presolve = False
    results = newer.solve(small(), writer_config={"scale_model": False})
    assert results.incumbent_objective == pytest.approx(2)
    assert pickle.loads(pickle.dumps(newer)).name == "executable_alias"
    with pytest.raises(ValueError, match="export_defined_variable"):
        solver.solve(small(), export_defined_variable=False)


def test_each_solve_writes_its_log_file_anew(name, tmp_path):
    solver, m, path = pyo.SolverFactory(name), small(), tmp_path / "run.log"
    for keys in ({"logfile": path}, {"logfile": path}, {"options": {"output_file": path}}):
        solver.solve(m, **keys)
        assert path.read_text().count("EXIT") == 1
    for _ in range(2):
        path.unlink()
        emq.solve(RELIABLE, solver=name.removeprefix("stlemq."), options={"output_file": str(path)})
        assert path.read_text().count("EXIT") == 1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.p.set_value(math.nan), r"cap: p is nan"),
        (lambda m: m.x.set_value(math.nan), r"x = nan"),
        (lambda m: m.x.fix(None), r"f: x is fixed at None"),
        (lambda m: m.q.set_value(math.nan), r"y: .*bound"),
    ],
)
def test_a_nan_in_the_data_is_named(spoil, message):
    m = small()
    m.p, m.q = (pyo.Param(initialize=5, mutable=True) for _ in range(2))
    m.cap = pyo.Constraint(expr=pyo.Expr_if(m.y <= m.p, m.y, 0) <= 9)
    m.y.setub(m.q)
    spoil(m)
    with pytest.raises(emq.InputError, match=message):
        pyo.SolverFactory("stlemq.ipopt").solve(m)


@pytest.mark.parametrize(
    ("row", "condition", "message"),
    [
        (lambda m: pyo.log(m.x - 2) <= 1, "error", "extra is nan"),
        (lambda m: pyo.sqrt(m.x - 0.5) <= 1, "error", "the slope of extra in x is inf"),
        (lambda m: (m.p, m.x, 1), "infeasible", "extra has the lower bound 5, above"),
        (lambda m: m.x.setlb(m.p) or m.x.setub(1) or m.y <= 9, "infeasible", "x has the lower"),
    ],
)
def test_a_failure_names_its_row_or_variable(name, row, condition, message):
    m = small()
    m.p = pyo.Param(initialize=5, mutable=True)
    m.extra = pyo.Constraint(expr=row(m))
    results = pyo.SolverFactory(name).solve(m)
    assert results.solver.termination_condition == condition
    assert message in results.solver.message


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_what_a_signal_handler_raises_reaches_the_caller(name):
    def leave(*_):
        sys.exit(3)

    class Alarm(io.StringIO):
        is_set = False  # once only: quick iterations would put the alarm off again and again

        def write(self, text):
            if "iter" in text and not self.is_set:  # IPOPT has begun
                self.is_set = True
                signal.setitimer(signal.ITIMER_VIRTUAL, 0.02)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(500), initialize=-1.2)
    pairs = pairwise(m.x.values())
    m.f = pyo.Objective(expr=sum(100 * (b - a**2) ** 2 + (1 - a) ** 2 for a, b in pairs))
    before = signal.signal(signal.SIGVTALRM, leave)
    try:
        with pytest.raises(SystemExit):
            SolverFactory(name).solve(m, tee=Alarm())
        assert signal.getsignal(signal.SIGVTALRM) is leave
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    assert m.x[0].value == -1.2


def test_other_threads_keep_their_output(name, capsys):
    done, said = threading.Event(), []

    def talk():
        while not done.wait(0.001):
            said.append(print("@"))

    def job(i):
        m = pyo.ConcreteModel()
        m.press = EmqBlock(plant=RELIABLE.replace({"costs.setup": 700 + i}))
        m.f = pyo.Objective(expr=m.press.cost_rate)
        return SolverFactory(name).solve(m, tee=io.StringIO())

    with ThreadPoolExecutor(4) as pool:
        pool.submit(talk)
        try:
            found = list(pool.map(job, range(6)))
        finally:
            done.set()
    assert capsys.readouterr().out.split() == ["@"] * len(said)
    assert all(r.solver_log.count("EXIT") == 1 and "@" not in r.solver_log for r in found)
    assert [r.incumbent_objective for r in found] == [job(i).incumbent_objective for i in range(6)]
    assert gc.isenabled()


def test_a_solved_model_is_freed_and_pickles_without_us(name):
    def solved():
        m = small()
        m.more = pyo.Constraint(rule=lambda _: m.x <= 5)  # the rule holds the model
        solver.solve(m)
        return weakref.ref(m)

    solver = pyo.SolverFactory(name)
    gone = solved()
    gc.collect()
    assert gone() is None
    solver.solve(m := small())
    assert b"ModelCache" not in pickle.dumps(m)
