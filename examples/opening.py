"""Choose which machines to run in each of three seasons, with fixed charges.

The plan is built twice. With the smooth block, Bonmin finds a good plan but proves nothing. With
the piecewise block, HiGHS also gives a bound that no plan can beat.
"""

import pyomo.environ as pyo

import stlemq_model as emq
from stlemq_model.pyomo import EmqBlock, PiecewiseEmqBlock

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
each = {(name, season): plants[name] for name in plants for season in orders}


def shared_orders() -> pyo.ConcreteModel:
    """What both plans have: a share of each season's order for each machine."""
    m = pyo.ConcreteModel()
    m.RUNS = pyo.Set(initialize=list(each))
    m.share = pyo.Var(m.RUNS, bounds=(0, MOST), initialize=lambda m, _, season: orders[season] / 2)

    @m.Constraint(list(orders))
    def order(m, season):
        return sum(m.share[name, season] for name in plants) == orders[season]

    return m


def build_plan() -> pyo.ConcreteModel:
    """The smooth plan, which needs binaries and a big M of its own."""
    m = shared_orders()
    m.line = EmqBlock(m.RUNS, plant=each, inputs={"demand_rate": m.share})
    m.open = pyo.Var(m.RUNS, domain=pyo.Binary)

    @m.Constraint(m.RUNS)
    def only_if_open(m, name, season):
        return m.share[name, season] <= MOST * m.open[name, season]

    costs = (m.line[run].cost_rate + charges[run[0]] * m.open[run] for run in m.RUNS)
    m.mean_cost = pyo.Objective(expr=sum(costs) / len(orders))
    return m


def build_piecewise_plan() -> pyo.ConcreteModel:
    """The linear plan, in which each block has the binary `running`."""
    m = shared_orders()
    m.line = PiecewiseEmqBlock(m.RUNS, plant=each, inputs={"demand_rate": m.share})
    costs = (line.cost_rate + charges[name] * line.running for (name, _), line in m.line.items())
    m.mean_cost = pyo.Objective(expr=sum(costs) / len(orders))
    return m


def print_plan(m: pyo.ConcreteModel, is_open) -> float:
    """Print the policy of each open machine, and return the plan's exact mean cost."""
    total = 0.0
    for season in orders:
        for name in (name for name in plants if is_open(name, season)):
            share, best = m.share[name, season].value, m.line[name, season].evaluation()
            total += best.cost_rate + charges[name]
            print(
                f"{season:7} {name:4} demand {share:5.1f}"
                f"  P {best.rate:6.1f}  S {best.threshold:6.1f}"
            )
    return total / len(orders)


if __name__ == "__main__":
    print("The smooth block, under Bonmin:")
    m = build_plan()
    results = pyo.SolverFactory("stlemq.bonmin").solve(m)
    pyo.assert_optimal_termination(results)
    cost = print_plan(m, lambda name, season: m.open[name, season].value > 0.5)
    for (name, season), line in m.line.items():
        for warning in line.check().warnings:
            print(f"  {season} {name}: {warning}")
    print(f"Mean cost rate {cost:.2f}: the best found, with no proof.")

    print("\nThe piecewise block, under HiGHS:")
    highs = pyo.SolverFactory("highs")
    if highs.available(exception_flag=False):
        linear = build_piecewise_plan()
        proof = highs.solve(linear)
        pyo.assert_optimal_termination(proof)
        exact = print_plan(linear, lambda *run: linear.line[run].running.value > 0.5)
        bound = proof.problem.lower_bound
        print(
            f"Mean cost rate {exact:.2f}, and no plan costs less than {bound:.2f}: "
            f"a gap of {1 - bound / exact:.3%}."
        )
    else:
        print("HiGHS is not installed. Run 'pip install highspy' to see this part.")
