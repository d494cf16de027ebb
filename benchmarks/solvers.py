"""Every solver from the middle of the box on seeded random plants. An argument names a picture."""

import sys
from collections import Counter
from pathlib import Path

from common import WEIBULL, machine

import stlemq_model as emq

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from plants import PAIRS, random_plant

print(machine())
emq.compare(WEIBULL)  # so that no solver is charged for its imports
rows = emq.compare([random_plant(2000 + i, *PAIRS[i % len(PAIRS)]) for i in range(140)])
print(rows)
print(Counter((row.solver, row.status) for row in rows if row.status != "optimal"))
if sys.argv[1:]:
    emq.plots.save(lambda ax: emq.plots.performance_profile(rows, ax=ax), sys.argv[1])
