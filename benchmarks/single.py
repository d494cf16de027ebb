"""One plant: `solve` against the paper's double integrals under L-BFGS-B."""

from statistics import median

from common import WEIBULL, machine, nested_scipy, report, timed

import stlemq_model as emq

print(machine())
first, best = timed(lambda: emq.solve(WEIBULL))
plants = [WEIBULL.replace({"costs.holding": 0.01 + i / 1000}) for i in range(1, 51)]
later = median(timed(lambda plant=plant: emq.solve(plant))[0] for plant in plants)
baseline, (rate, threshold, cost) = timed(nested_scipy)
assert abs(cost / best.cost_rate - 1) < 1e-8
print(f"baseline: {baseline:.2f} s to P = {rate:.2f}, S = {threshold:.2f}")
report("first solve", f"{first:.3f} s, {baseline / first:.1f}x faster", "5x", baseline > 5 * first)
figure = f"{1e3 * later:.1f} ms, {baseline / later:.0f}x faster"
report("later solves", figure, "150x", baseline > 150 * later)
