"""Tables 2-11, computed afresh and set beside the values that the paper prints."""

import csv
from importlib.resources import files
from typing import Any

from stlemq_model.studies.solving import solve

from .instances import plant

START = (800, 5000)
Rows = list[dict[str, Any]]

_VARIED = {3: "beta", 4: "alpha", 5: "mu", 6: "holding"}
_VARIED |= {number + 5: name for number, name in _VARIED.items()}
_TABLE_2: list[tuple[float, ...]] = [  # P, S, C_η, ηB for η = 1e5, 1e4, ...
    (1538.46, 5974.74, 4571.62, 291.33),
    (1551.25, 7089.62, 4307.80, 29.82),
    (1623.99, 7637.95, 4280.70, 3.08),
    (1743.03, 7745.97, 4277.92, 0.32),
    (1784.09, 7758.49, 4277.63, 3.20e-2),
    (1789.54, 7759.78, 4277.60, 3.21e-3),
    (1790.10, 7759.91, 4277.60, 3.21e-4),
    (1790.16, 7759.92, 4277.60, 3.21e-5),
    (1790.17, 7759.92, 4277.60, 3.21e-6),
    (1790.17, 7759.92, 4277.60, 3.21e-7),
]
_TABLE_7 = [(1790.16, 7902.72, 4277.61), *[(1790.17, 7759.92, 4277.60)] * 3]
# How far a printed value may be from ours before it counts as an erratum.
_ALLOWED = {"rate": 0.02, "threshold": 0.02, "cost_rate": 0.01}


def tables() -> dict[int, Rows]:
    """The rows of each table by its number. `erratum` names the printed values that are wrong.

    Returns:
        For each of Tables 2 to 11, a list of dicts that have our values, and the paper's under
        names that start with `printed_`.

    Example:
        >>> import stlemq_model as emq
        >>> row = emq.paper.tables()[7][-1]
        >>> round(row["rate"], 2), row["printed_rate"]
        (1790.17, 1790.17)
    """
    example = plant(gamma=2, holding=0.01)
    found: dict[int, Rows] = {number: [] for number in range(2, 12)}

    barrier = solve(example, solver="algorithm2", start=START).trace
    for step, printed in zip(barrier, _TABLE_2, strict=True):
        names = ("rate", "threshold", "barrier_cost", "barrier_term")
        found[2].append({"eta": step.barrier_parameter} | _beside(step, names, printed))

    # The paper takes a fourth pass, which repeats the third, to see that nothing moves.
    passes = solve(example, solver="algorithm1", start=START).trace
    for i, printed in enumerate(_TABLE_7):
        step = passes[min(i, len(passes) - 1)]
        found[7].append({"iteration": i + 1} | _beside(step, tuple(_ALLOWED), printed))

    with files(__package__).joinpath("printed.csv").open() as file:
        for text in csv.DictReader(file):
            row = {name: float(value) for name, value in text.items()}
            number, printed = int(row.pop("table")), tuple(map(row.pop, _ALLOWED))
            best, varied = solve(plant(**row)), _VARIED[number]
            found[number].append({varied: row[varied]} | _beside(best, tuple(_ALLOWED), printed))
    return found


def _beside(result: object, names: tuple[str, ...], printed: tuple[float, ...]) -> dict[str, Any]:
    row, wrong = {}, []
    for name, value in zip(names, printed, strict=True):
        row[name], row[f"printed_{name}"] = getattr(result, name), value
        if abs(row[name] - value) > _ALLOWED.get(name, 0.01):
            wrong.append(name)
    return row | {"erratum": " ".join(wrong)}
