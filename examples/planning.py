"""Split demand among three unlike machines that share a store, with a floor on each fill rate."""

import pyomo.environ as pyo

import stlemq_model as emq
from stlemq_model.pyomo import EmqBlock

new = emq.Plant(
    demand_rate=300,  # a placeholder: the plan links it to each machine's share
    max_rate=1000,
    max_threshold=10_000,
    costs=dict(setup=750, holding=0.5, shortage=2, repair=500, resumption=50, maintenance=20),
    unit_cost=dict(base=10, linear=0.004, inverse=2500),
    failure=dict(distribution="weibull", shape=2, scale=20, reference_rate=600, stress_exponent=1),
    repair=dict(distribution="exponential", mean=0.5),
)
plants = {
    "new": new,
    "worn": new.replace({"failure.scale": 9, "repair.mean": 1.0, "unit_cost.base": 9.5}),
    "small": new.replace(
        {"max_rate": 700, "repair": dict(distribution="gamma", shape=2, scale=0.3)}
    ),
}


def build_plan() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.MACHINES = pyo.Set(initialize=list(plants))
    m.storage = pyo.Param(initialize=600, mutable=True)
    m.share = pyo.Var(m.MACHINES, bounds=(100, 600), initialize=300)
    m.line = EmqBlock(m.MACHINES, plant=plants, inputs={"demand_rate": m.share})

    m.demand = pyo.Constraint(expr=sum(m.share.values()) == 1200)
    m.store = pyo.Constraint(expr=sum(m.line[i].threshold for i in m.MACHINES) <= m.storage)
    m.service = pyo.Constraint(m.MACHINES, rule=lambda m, i: m.line[i].fill_rate >= 0.98)
    m.total = pyo.Objective(expr=sum(m.line[i].cost_rate for i in m.MACHINES))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


if __name__ == "__main__":
    m = build_plan()
    pyo.assert_optimal_termination(pyo.SolverFactory("stlemq.ipopt").solve(m))
    for i in m.MACHINES:
        at = m.line[i].evaluation()
        print(
            f"{i:6} demand {m.share[i].value:6.1f}  P {at.rate:6.1f}  S {at.threshold:6.1f}"
            f"  fill rate {at.fill_rate:.3f}  cost {at.cost_rate:8.2f}"
        )
    print(f"One more unit of storage would save {-m.dual[m.store]:.3f} per unit of time.")
