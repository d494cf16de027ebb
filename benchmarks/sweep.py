"""Scenarios on one core against a loop over one prebuilt parametric IPOPT; and the simulator."""

from itertools import product

import casadi as ca
import handwritten
from common import BALANCED, PMAX, QUIET, SU, WEIBULL, fleet, machine, report, timed

import stlemq_model as emq

print(machine())
x, holding = ca.SX.sym("x", 2), ca.SX.sym("holding")
cost = handwritten.function()(PMAX * x[0], SU * x[1], holding)
solver = ca.nlpsol("loop", "ipopt", {"x": x, "p": holding, "f": cost}, QUIET)
plants = fleet(10_000)
sample, box = plants[::10], {"x0": [0.56, 0.5], "lbx": [301 / PMAX, 1e-4], "ubx": 1}
loop = timed(lambda: [solver(p=plant.costs.holding, **box) for plant in sample])[0] / len(sample)

small, solutions = timed(lambda: emq.solve_many(plants))
for plant, found in zip(plants[::200], solutions[::200], strict=True):
    assert abs(found.cost_rate / emq.solve(plant).cost_rate - 1) < 1e-12
each = small / len(plants)
figure = f"{1e3 * each:.3f} ms each against {1e3 * loop:.2f} ms, {loop / each:.1f}x faster"
report("10,000 scenarios", figure, "12x", loop >= 12 * each)
for repair, plant in product(("exponential", "lognormal"), (BALANCED, WEIBULL)):
    plants = fleet(1000, repair, unlike=True, plant=plant)
    each = timed(lambda plants=plants: emq.solve_many(plants))[0] / len(plants)
    figure = f"{1e3 * each:.2f} ms each, {each / loop:.1f}x the loop's time"
    name = f"1,000 unlike plants, {repair} repair, {plant.accounting}"
    report(name, figure, "at most 3x", each <= 3 * loop)

plants = fleet(100_000)
large, _ = timed(lambda: emq.solve_many(plants))
plants = fleet(10_000)  # again, since a machine's speed drifts over so long a run
small = (small + timed(lambda: emq.solve_many(plants))[0]) / 2
figure = f"{large:.1f} s, {large / small:.1f}x the time of 10,000"
report("100,000 scenarios", figure, "at most 12x", large <= 12 * small)

ten, _ = timed(lambda: [emq.simulate(BALANCED, 1960, 7820, seed=seed) for seed in range(10)])
million, _ = timed(lambda: emq.simulate(BALANCED, 1960, 7820, cycles=1_000_000))
figure = f"{million:.2f} s, {million / ten:.2f}x the time of ten runs of 100,000"
report("a million cycles", figure, "under 2x", million < 2 * ten)
