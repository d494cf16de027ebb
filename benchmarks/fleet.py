"""Plans whose machines each have their own shapes, against plans whose machines share theirs.

Arguments name the sizes to run; the default is 500 and 5000.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import pyomo.environ as pyo
from common import BALANCED, WEIBULL, fleet, machine, peak_gigabytes, report, timed
from plan import solved_plan
from pyomo.core.expr import sizeof_expression

from stlemq_model.pyomo import EmqBlock

REPAIRS = {"exponential": 12_000, "lognormal": 60_000}  # with the most nodes in a cost rate
READ = 500  # the objective is read in plans of up to this size


def once(count, repair, unlike):
    """The seconds to build and solve a plan, those to read its objective, and the peak GB."""
    solved_plan([WEIBULL.replace({"failure.shape": 1})] * 2)  # loads what is loaded on first use
    plants = fleet(count, repair, unlike, BALANCED)
    seconds, (m, cost) = timed(lambda: solved_plan(plants))
    reading, read = timed(lambda: pyo.value(m.total) if count <= READ else cost)
    assert abs(read / cost - 1) < 1e-9
    return seconds, reading, peak_gigabytes()


def like_and_unlike(count, repair):
    """Each in a new process, so that neither inherits a rule or a heap."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        return [pool.submit(once, count, repair, unlike).result() for unlike in (False, True)]


def expression_sizes(repair, plant):
    m = pyo.ConcreteModel()
    m.line = EmqBlock(range(100), plant=dict(enumerate(fleet(100, repair, True, plant))))
    return sorted(sizeof_expression(block.cost_rate.expr) for block in m.line.values())


if __name__ == "__main__":
    print(machine())
    for count, repair in product([int(n) for n in sys.argv[1:]] or (500, 5000), REPAIRS):
        (like, _, _), (unlike, reading, gigabytes) = like_and_unlike(count, repair)
        name = f"{count} unlike machines, {repair} repair"
        figure = f"{unlike:.1f} s against {like:.1f} s, {unlike / like:.1f}x; {gigabytes:.2f} GB"
        report(name, figure, "at most 3x, 4 GB", unlike <= 3 * like and gigabytes < 4)
        if count <= READ:
            print(
                f"       pyo.value: {reading:.1f} s, {reading / unlike:.1f}x building and solving"
            )

    for repair, most in REPAIRS.items():
        sizes = expression_sizes(repair, BALANCED)
        figure = f"{sizes[0]} to {sizes[-1]} nodes, median {sizes[50]}"
        report(f"cost_rate, {repair} repair", figure, f"at most {most}", sizes[-1] <= most)
        print(f"       with published accounting: median {expression_sizes(repair, WEIBULL)[50]}")
