"""The table of behaviour in docs/pyomo-solvers.md, a test for each row, with all four solvers."""

import faulthandler
import gc
import io
import math
import os
import pickle
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from threadpoolctl import OpenBLASController, threadpool_info, threadpool_limits

import stlemq_model as emq
import stlemq_model.pyomo
from stlemq_model.core.blas import one_blas_thread

BONMIN = "stlemq.bonmin"


@pytest.fixture(params=["stlemq.ipopt", "stlemq.cyipopt", "stlemq.search", BONMIN])
def name(request):
    return request.param


@pytest.fixture
def m(name):
    return small(name)


def small(name):
    """The optimum is 2.5, at x = y = 0.5 and n = 2. For Bonmin, n is an integer."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=4), pyo.Var(initialize=3, bounds=(None, 0.5))
    m.n = pyo.Var(domain=pyo.Integers if name == BONMIN else pyo.Reals, bounds=(0, 9))
    m.p = pyo.Param(initialize=1, mutable=True)
    m.f = pyo.Objective(expr=(m.x - 1) ** 2 + (m.y - 2) ** 2 + (m.n - 2) ** 2)
    m.c = pyo.Constraint(expr=m.x + m.y <= m.p)
    return m


def solve(name, m, **keys):
    results = pyo.SolverFactory(name).solve(m, **keys)
    pyo.assert_optimal_termination(results)
    return results


def test_objective_and_duals_when_maximising(name, m):
    m.f.set_value(-m.f.expr)
    m.f.sense = pyo.maximize
    problem = solve(name, m, suffixes=["dual", "rc", "ipopt_zL_out", "ipopt_zU_out"]).problem
    assert (problem.lower_bound, problem.upper_bound) == (pytest.approx(-2.5), math.inf)
    duals = m.dual[m.c], m.rc[m.y], m.ipopt_zU_out[m.y], m.ipopt_zL_out[m.y]
    assert duals == pytest.approx((1, 2, 2, 0), abs=1e-5)


def test_warm_start(name, m):
    cold = solve(name, m, suffixes=["dual", "ipopt_zL_out", "ipopt_zU_out"])
    near = dict(mu_init=1e-9, warm_start_bound_push=1e-9, warm_start_mult_bound_push=1e-9)
    warm = solve(name, m, warmstart=True, options=near)
    assert warm.problem.upper_bound == pytest.approx(2.5)
    assert name == BONMIN or warm.solver.iterations <= 2 < cold.solver.iterations


def test_scaling(name, m):
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.f, 1000), (m.x, 0.01), (m.n, 0.3), (m.c, 50)])
    results = SolverFactory(name).solve(m)
    assert results.incumbent_objective == pytest.approx(2.5)
    seen = next(line for line in results.solver_log.splitlines() if "Objective..." in line)
    assert float(seen.split()[-1]) == pytest.approx(2500)


def test_a_factor_of_zero(name, m):
    m.on, m.unused = pyo.Var(), pyo.Var(initialize=-7)
    m.on.fix(0)
    m.f.expr += m.on * pyo.log(m.on) + m.on * pyo.sqrt(m.unused)
    assert solve(name, m).problem.upper_bound == pytest.approx(2.5)
    assert m.unused.value == -7


def test_solving_again(name, m):
    assert solve(name, m).solver.rebuilt
    m.p = 5
    m.y.setub(1)
    results = solve(name, m)
    assert (results.solver.rebuilt, results.problem.upper_bound) == (False, pytest.approx(1))


def test_bad_numbers(name, m):
    def outcome():
        report = pyo.SolverFactory(name).solve(m).solver
        return f"{report.termination_condition} {report.message}"

    m.undefined = pyo.Constraint(expr=pyo.log(-1 - m.x**2) <= 1)
    assert outcome() == "error Invalid_Number_Detected: undefined is nan"
    m.y.setlb(1)
    assert outcome().startswith("infeasible Inconsistent_Bounds: y has the lower bound 1")
    m.x.fix(math.nan)
    with pytest.raises(emq.InputError, match="f: x is fixed at nan"):
        outcome()


def test_logs(name, m, tmp_path, capfd):
    path, stream = tmp_path / "run.log", io.StringIO()
    path.write_text("an earlier run")
    results = SolverFactory(name).solve(m, tee=stream, solver_options={"output_file": path})
    assert results.solver_log == stream.getvalue() == path.read_text()
    assert ("Search completed" if name == BONMIN else "Optimal Solution") in results.solver_log
    assert capfd.readouterr() == ("", "")


def test_time(name, m):
    results = pyo.SolverFactory(name).solve(m, timelimit=1e-9)
    assert results.solver.termination_condition == "maxTimeLimit"
    assert results.problem.upper_bound == math.inf


def test_signals(name, m):
    class Interrupter(io.StringIO):
        def write(self, text):
            if not self.tell():
                super().write(text)
                signal.raise_signal(signal.SIGTERM)

    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(3))
    try:
        with pytest.raises(SystemExit):
            SolverFactory(name).solve(m, tee=Interrupter())
    finally:
        signal.signal(signal.SIGTERM, before)
    assert m.x.value == 4


def test_threads(name):
    stdout = sys.stdout
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda m: solve(name, m), [small(name) for _ in range(2)]))
    assert [results.problem.upper_bound for results in found] == pytest.approx([2.5, 2.5])
    assert gc.isenabled()
    assert sys.stdout is stdout


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory], ids=["legacy", "newer"])
def test_pickling(name, factory):
    solver = factory(name, solver_options={"max_iter": 77}, tee=True)
    twin = pickle.loads(pickle.dumps(solver))
    assert (type(twin), twin.config.value()) == (type(solver), solver.config.value())
    twin.config.solver_options["max_itr"] = 5
    with pytest.raises(emq.InputError, match="max_itr"):
        twin.solve(small(name))
    assert "max_itr" not in solver.config.solver_options


def sos_by_suffix(m):
    m.sosno, m.ref = (pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in range(2))
    m.sosno.update([(m.x, 1), (m.y, 1)])
    m.ref.update([(m.x, 1), (m.y, 2)])


def sos_by_component(m):
    m.z = pyo.Var([1, 2])
    m.sos = pyo.SOSConstraint(var=m.z, sos=1)


def external_function(m):
    m.outside = pyo.ExternalFunction(lambda x: x)
    m.d = pyo.Constraint(expr=m.outside(m.x) <= 9)


def logical_constraint(m):
    m.b = pyo.BooleanVar([1, 2])
    m.either = pyo.LogicalConstraint(expr=pyo.lor(m.b[1], m.b[2]))


def domain_with_gaps(m):
    m.sizes = pyo.Set(initialize=[0, 2, 5])
    m.n.domain = m.sizes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (sos_by_suffix, "suffix sosno declares special ordered sets"),
        (sos_by_component, "SOSConstraint"),
        (external_function, "d: this solver cannot take the ExternalFunction"),
        (logical_constraint, "LogicalConstraint"),
        (domain_with_gaps, "n (has the domain sizes|is a free discrete variable)"),
    ],
)
def test_refused(name, m, change, message):
    change(m)
    with pytest.raises(emq.InputError, match=message):
        solve(name, m)


@pytest.mark.skipif(os.name != "posix", reason="faulthandler takes no signals elsewhere")
def test_a_signal_handler_in_c_stays_during_and_after_a_solve(name, m, tmp_path):
    calls = []

    class Signaller(io.StringIO):
        def write(self, text):
            signal.raise_signal(signal.SIGUSR1)

    before = signal.signal(signal.SIGUSR1, lambda *_: calls.append(1))
    with (tmp_path / "dump").open("w") as file:
        faulthandler.register(signal.SIGUSR1, file=file, all_threads=False, chain=True)
        try:
            SolverFactory(name).solve(m, tee=Signaller())
            signal.raise_signal(signal.SIGUSR1)
        finally:
            faulthandler.unregister(signal.SIGUSR1)
            signal.signal(signal.SIGUSR1, before)
    assert (tmp_path / "dump").read_text().count("most recent call first") == len(calls) > 1


def test_a_paused_garbage_collector_stays_paused(name, m):
    gc.disable()
    try:
        solve(name, m)
        assert not gc.isenabled()
    finally:
        gc.enable()


def test_the_blas_limit_is_lifted_when_calls_in_two_threads_overlap():
    """The first to begin is the first to end."""

    def counts():
        return [lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"]

    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    @one_blas_thread
    def work(arrived, go_on):
        inside = counts()
        arrived.set()
        go_on.wait(60)
        return inside

    with threadpool_limits(2, "blas"):
        before = counts()
        getattr(OpenBLASController, "clear_controlling_thread", bool)()  # as in a fresh process
        with ThreadPoolExecutor(2) as pool:
            first = pool.submit(work, first_in, second_in)
            first_in.wait(60)
            pool.submit(work, second_in, first_out)
            assert 1 in first.result()
            first_out.set()
        assert counts() == before
