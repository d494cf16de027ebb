"""What the final check gains by evaluating like expressions as arrays, against one by one."""

import pyomo.environ as pyo
from common import BALANCED, fleet, machine, report, timed

from stlemq_model.core.garbage import collector_paused
from stlemq_model.formulations.pyomo.values import Evaluator
from stlemq_model.pyomo import EmqBlock


def compare(name, plants):
    m = pyo.ConcreteModel()
    m.line = EmqBlock(range(len(plants)), plant=dict(enumerate(plants)))
    costs = [block.cost_rate for block in m.line.values()]
    with collector_paused():
        batched, together = min(timed(lambda: Evaluator().each(costs)) for _ in range(3))
        single, apart = min(timed(lambda: list(map(Evaluator(), costs))) for _ in range(3))
    assert abs(sum(together) / sum(apart) - 1) < 1e-12
    figure = f"{batched:.2f} s against {single:.2f} s, {single / batched:.1f}x faster"
    report(name, figure, "at least 1.3x", single >= 1.3 * batched)


if __name__ == "__main__":
    print(machine())
    compare("Check, 1000 like machines", fleet(1000, plant=BALANCED))
    compare("Check, 300 unlike machines", fleet(300, "lognormal", True, BALANCED))
