"""A discrete distribution on fewer points, with the same local moments."""

import math

import numpy as np

from .algebra import Array


def thin(knots: Array, weights: Array, groups: int) -> tuple[Array, Array]:
    """Fewer knots: each group of neighbours becomes two with the same first three moments."""
    # Equal steps in this measure give narrow groups both where mass is dense and in the tail.
    steps = np.diff(knots, prepend=knots[0]) ** (2 / 3) * weights ** (1 / 3)
    for _ in range(10):  # a far sample needs one group, however wide the gap before it
        steps = np.minimum(steps, 1.01 * steps.sum() / groups)
    spacing = np.cumsum(steps)
    group = np.minimum(spacing / spacing[-1] * groups, groups - 1).astype(int)
    kept: list[tuple[float, float]] = []
    for x, mass in ((knots[group == g], weights[group == g]) for g in np.unique(group)):
        if len(x) <= 2:
            kept += zip(x, mass, strict=True)
            continue
        mean = np.average(x, weights=mass)
        variance, third = (np.average((x - mean) ** n, weights=mass) for n in (2, 3))
        shift = third / (2 * variance)
        half = math.sqrt(variance + shift**2)
        share = (half + shift) / (2 * half)
        kept.append((mean + shift - half, mass.sum() * share))
        kept.append((mean + shift + half, mass.sum() * (1 - share)))
    return np.array([k for k, _ in kept]), np.array([m for _, m in kept])
