"""Set the price and the maintenance budget together with the policy, in CasADi's Opti."""

import casadi as ca

import stlemq_model as emq
from stlemq_model.casadi import emq_function

plant = emq.Plant(
    demand_rate=300,
    max_rate=1000,
    max_threshold=10_000,
    costs=dict(setup=750, holding=0.5, shortage=5, repair=3000, resumption=50, maintenance=20),
    unit_cost=dict(base=10, linear=0.006, inverse=2500),
    failure=dict(distribution="weibull", shape=2, scale=5, reference_rate=600, stress_exponent=0.5),
    repair=dict(distribution="lognormal", median=0.4, sigma=0.5),
)
machine = emq_function(
    plant, inputs=["demand_rate", "failure.scale"], extra_outputs=["min_rate", "min_threshold"]
)
alone = emq.solve(plant)  # a start at the machine's own best policy

opti = ca.Opti()
# Each variable is of size 1 and starts at 1.
sizes = (30, 50, alone.rate, alone.threshold)
price, budget, rate, threshold = (size * opti.variable() for size in sizes)
opti.set_initial(opti.x, 1)

demand = 900 - 20 * price
life = 5 * (1 + 2 * budget / (budget + 50))  # maintenance can at most treble the machine's life
figures = machine(rate=rate, threshold=threshold, demand_rate=demand, failure_scale=life)
profit = price * demand - figures["cost_rate"] - budget

opti.minimize(-profit)
opti.subject_to([demand >= 1, budget >= 0])
opti.subject_to([rate >= figures["min_rate"], rate <= plant.max_rate])
opti.subject_to([threshold >= figures["min_threshold"], threshold <= plant.max_threshold])
opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
solution = opti.solve()

shown = dict(price=price, demand=demand, budget=budget, rate=rate, threshold=threshold)
for name, value in (shown | {"profit": profit}).items():
    print(f"{name:10}{solution.value(value):9.2f}")
