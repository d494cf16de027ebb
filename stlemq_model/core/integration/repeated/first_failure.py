"""Quadrature over the stock H at the first failure, for runs that fail before the threshold S."""

from typing import NamedTuple

import numpy as np
from scipy import special

from stlemq_model.core.algebra import Array
from stlemq_model.core.distributions import Distribution
from stlemq_model.core.integration.quadrature import panels

# Panel edges in log(H / (S - H)). Integrands change on every scale near both H = 0 and H = S.
_OUTWARDS = np.array([0.5, 1, 1.5, 2, 2.7, 3.5, 4.5, 6, 8, 11, 15, 20, 28])
_EDGES = np.concatenate([[-60.0, -40.0], -_OUTWARDS[::-1], [0.0], _OUTWARDS])
# More edges stand at these log odds of the life, so that panels follow its mass wherever it lies.
_LOG_ODDS = [-28, -21, -16, -12, -9, -7, -5.5, -4, -3, -2, -1, 0, 1.3, 3, 5, 8, 12, 18, 28]


class Failures(NamedTuple):
    """Nodes and their chances, one row for each run."""

    log_reached: Array  # log(H / S)
    log_missing: Array  # log(1 - H / S)
    chance: Array


class FirstFailure:
    """Lays `order` Gauss nodes on each panel."""

    def __init__(self, life: Distribution, order: int) -> None:
        self.life, self.order = life, order
        self.marks = np.append(life.log_quantiles(np.exp(_LOG_ODDS)), np.log(life.corners))

    def nodes(self, w: Array) -> Failures:
        """For runs whose lengths are exp(w) failure units."""
        w = w[:, None]
        marks = np.minimum(self.marks - w, -1e-12)
        fixed = np.broadcast_to(_EDGES, (len(w), len(_EDGES)))
        edges = np.sort(np.hstack([marks - np.log(-np.expm1(marks)), fixed]))
        odds, weights = panels(edges, self.order)
        reached, missing = special.log_expit(odds), special.log_expit(-odds)
        density = self.life.density(np.exp(w + reached))
        return Failures(reached, missing, weights * density * np.exp(missing))
