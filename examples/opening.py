"""Choose which machines to run in each of three seasons, with fixed charges."""

import pyomo.environ as pyo

import stlemq_model as emq
from stlemq_model.pyomo import EmqBlock

new = emq.Plant(
    demand_rate=300,  # a placeholder: the plan links it to each machine's share
    max_rate=1000,
    max_threshold=10_000,
    costs=dict(setup=750, holding=0.5, shortage=2, repair=500, resumption=50, maintenance=20),
    unit_cost=dict(base=10, linear=0.004, inverse=2500),
    failure=dict(distribution="exponential", mean=60, reference_rate=600, stress_exponent=1),
    repair=dict(distribution="exponential", mean=0.5),
)
plants = {"new": new, "old": new.replace({"failure.mean": 30, "unit_cost.base": 10.5})}
orders = {"spring": 250, "summer": 800, "autumn": 450}
charges = {"new": 600, "old": 200}  # per unit of time that the machine is open
MOST = 500  # that one machine may be asked for


def build_plan() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.RUNS = pyo.Set(initialize=[(name, season) for name in plants for season in orders])
    m.open = pyo.Var(m.RUNS, domain=pyo.Binary)
    m.share = pyo.Var(m.RUNS, bounds=(0, MOST), initialize=lambda m, _, season: orders[season] / 2)
    each = {(name, season): plants[name] for name, season in m.RUNS}
    m.line = EmqBlock(m.RUNS, plant=each, inputs={"demand_rate": m.share})

    @m.Constraint(m.RUNS)
    def only_if_open(m, name, season):
        return m.share[name, season] <= MOST * m.open[name, season]

    @m.Constraint(list(orders))
    def order(m, season):
        return sum(m.share[name, season] for name in plants) == orders[season]

    costs = (m.line[run].cost_rate + charges[run[0]] * m.open[run] for run in m.RUNS)
    m.mean_cost = pyo.Objective(expr=sum(costs) / len(orders))
    return m


if __name__ == "__main__":
    m = build_plan()
    results = pyo.SolverFactory("stlemq.bonmin").solve(m)
    pyo.assert_optimal_termination(results)
    for season in orders:
        for name in (name for name in plants if m.open[name, season].value):
            line = m.line[name, season]
            print(
                f"{season:7} {name:4} demand {m.share[name, season].value:5.1f}"
                f"  P {line.rate.value:6.1f}  S {line.threshold.value:6.1f}"
            )
            for warning in line.check().warnings:
                print(f"  {warning}")
    print(f"Mean cost rate {results.problem.upper_bound:.2f}: the best found, with no proof.")
