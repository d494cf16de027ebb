"""The paper's Weibull example, solved through Pyomo and through CasADi."""

import textwrap

import casadi as ca
import pyomo.environ as pyo

import stlemq_model as emq
from stlemq_model.casadi import emq_function
from stlemq_model.pyomo import EmqBlock

published = emq.Plant(
    demand_rate=300,
    max_rate=2500,
    max_threshold=10_000,
    costs=dict(setup=750, holding=0.01, shortage=5, repair=500, resumption=50, maintenance=20),
    unit_cost=dict(base=10, linear=0.0012, inverse=2500),
    failure=dict(distribution="weibull", shape=2, scale=1, reference_rate=1, stress_exponent=0.5),
    repair=dict(distribution="exponential", mean=0.4),
    accounting="published",
)
balanced = published.replace({"accounting": "balanced"})


def with_pyomo(plant: emq.Plant) -> emq.Evaluation:
    m = pyo.ConcreteModel()
    m.press = EmqBlock(plant=plant)
    m.cost = pyo.Objective(expr=m.press.cost_rate)
    pyo.assert_optimal_termination(pyo.SolverFactory("stlemq.ipopt").solve(m))
    return m.press.evaluation()


def with_casadi(plant: emq.Plant) -> emq.Evaluation:
    opti = ca.Opti()
    # The cost is very flat in P, so give the solver variables of size 1.
    rate, threshold = 1000 * opti.variable(), 5000 * opti.variable()
    figures = emq_function(plant)(rate=rate, threshold=threshold)
    opti.minimize(figures["cost_rate"])
    opti.subject_to(opti.bounded(301, rate, plant.max_rate))
    opti.subject_to(opti.bounded(1, threshold, plant.max_threshold))
    opti.set_initial(opti.x, 1)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    solution = opti.solve()
    return emq.evaluate(plant, solution.value(rate), solution.value(threshold))


for plant in (published, balanced):
    print(f"{plant.accounting} accounting")
    for name, at in (("Pyomo", with_pyomo(plant)), ("CasADi", with_casadi(plant))):
        print(f"  {name:7} P = {at.rate:.2f}  S = {at.threshold:.2f}  cost = {at.cost_rate:.2f}")
    for term, cost in at.costs.items():
        print(f"    {term:12}{cost:8.2f}")
print("They differ because the paper misprints the units made after a repair; balanced is right.\n")

print("The paper's two algorithms beside IPOPT, from P = 800:")
print(emq.compare(published, solvers=["ipopt", "algorithm1", "algorithm2"], start=(800, 5000)))

print(
    "\nAll is installed and working. What follows is about the paper's own example, whose machine"
)
print("fails so often that it could never meet its demand. Your plants get the same checks.")
for warning in emq.check(balanced, at.rate, at.threshold).warnings:
    print(textwrap.fill(warning, 96, initial_indent="  - ", subsequent_indent="    "))
print("\nNext, solve a machine that can: 'stlemq init', then 'stlemq solve plant.toml'.")
print("After 'make example' the command is .venv/bin/stlemq. docs/tutorial.md starts from a log.")
