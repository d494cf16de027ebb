"""Choose one policy before demand is known, and see what knowing it would be worth."""

import pyomo.environ as pyo

import stlemq_model as emq
from stlemq_model.pyomo import EmqBlock

plant = emq.Plant(
    demand_rate=300,
    max_rate=1000,
    max_threshold=10_000,
    costs=dict(setup=750, holding=0.5, shortage=2, repair=500, resumption=50, maintenance=20),
    unit_cost=dict(base=10, linear=0.004, inverse=2500),
    failure=dict(distribution="weibull", shape=2, scale=20, reference_rate=600, stress_exponent=1),
    repair=dict(distribution="exponential", mean=0.5),
)
demands = {"low": 200, "usual": 300, "high": 450}
chances = {"low": 0.25, "usual": 0.5, "high": 0.25}


def build_plan() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.CASES = pyo.Set(initialize=list(demands))
    m.case = EmqBlock(m.CASES, plant=plant, inputs={"demand_rate": demands})
    m.rate, m.threshold = pyo.Var(initialize=700), pyo.Var(initialize=700)
    m.one_rate = pyo.Constraint(m.CASES, rule=lambda m, s: m.case[s].rate == m.rate)
    m.one_threshold = pyo.Constraint(m.CASES, rule=lambda m, s: m.case[s].threshold == m.threshold)
    m.expected = pyo.Objective(expr=sum(chances[s] * m.case[s].cost_rate for s in m.CASES))
    return m


if __name__ == "__main__":
    m = build_plan()
    # Each block starts at its own best policy, as if its demand were known.
    foresight = sum(chances[s] * m.case[s].evaluation().cost_rate for s in m.CASES)
    results = pyo.SolverFactory("stlemq.ipopt").solve(m)
    pyo.assert_optimal_termination(results)
    print(f"P {m.rate.value:.1f}  S {m.threshold.value:.1f}")
    for s in m.CASES:
        at = m.case[s].evaluation()
        print(f"{s:6} demand {demands[s]}  fill rate {at.fill_rate:.3f}  cost {at.cost_rate:8.2f}")
    expected = results.problem.upper_bound
    print(
        f"Expected cost rate {expected:.2f}; knowing demand would save {expected - foresight:.2f}."
    )
