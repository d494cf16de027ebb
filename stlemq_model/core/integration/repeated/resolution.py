"""Where the `tables` take their samples, for one pair of shapes at one tolerance."""

import math
from typing import NamedTuple

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.distributions import Distribution

from .dips import LOWEST, SHALLOWEST, far_corners, is_abrupt, log_resolution, spread
from .interpolation import spaced

_FEW_CORNERS = 12  # so few are strong, and their echoes from dip to dip bend the curves everywhere
_MOST_CORNERS = 40  # of a repair time with more, each is too slight to need samples of its own


class Resolution(NamedTuple):
    """Stock is in mean outages, and a spacing is a step in log stock near one of them."""

    life: Distribution
    repair: Distribution
    tolerance: float
    gaussians: int  # the fewest that will be fitted

    def missing(self) -> Array:
        """Samples of the missing stock, in gaps between dips."""
        for_waves = self._fineness * min(log_resolution(self.life) * 2, 0.12)
        for_gaussians = 4.3 / self.gaussians  # gives each a sample, however loose the tolerance
        return np.exp(spaced(0.5, 1.5, min(for_waves, for_gaussians), -24.0, 16.0)[0])

    def gains(self, top: float) -> tuple[Array, Array]:
        """Nodes in the log of the stock gained, up to `top`, and their weights."""
        near = self._spacing(0.04 if is_abrupt(self.repair) else spread(self.repair) / 8)
        # Far out they must still follow the waves of dips, and the corners of long repairs.
        for_waves = self._fineness * 7 * log_resolution(self.life)
        for_corners = 2 * math.sqrt(self._far_corners[1])  # a kink costs the square of the step
        centre, width = 0.5, 1.5
        widening = math.hypot(1, (top - centre) / width)  # of the spacing, at the top
        spacing = min(near, min(for_waves, for_corners) / widening)
        return spaced(centre, width, spacing, LOWEST, top)

    def levels(self, deepest: float) -> Array:
        """Samples of log stock, which close in on each corner of the repair time."""
        repair, (far, finest) = self.repair, self._far_corners
        corners = np.unique(repair.corners[repair.corners > 0]) / repair.moment(1)
        for_repair = spread(repair) / 8
        if is_abrupt(repair):
            for_repair = 0.04 if len(corners) <= _FEW_CORNERS else max(for_repair, 0.04)
        spacing = self._spacing(for_repair)
        step = spacing / (3 if len(corners) > _MOST_CORNERS else 1.5)
        # Below one mean outage the curves soon turn flat. Above it they bend on every scale.
        levels = [spaced(0, 2, step, SHALLOWEST, 0)[0], spaced(0, 8, step, 0, deepest)[0]]
        if is_abrupt(repair) and len(corners) <= _FEW_CORNERS:
            closing = spacing * np.geomspace(0.1, 3, max(2, 12 // max(len(corners), 1)))
            levels.append(_around(corners if len(corners) else np.ones(1), closing))
        elif is_abrupt(repair) and len(corners) <= _MOST_CORNERS:
            levels += [np.log(corners) - 0.05 * spacing, np.log(corners) + 0.05 * spacing]
        if len(far):
            levels.append(_around(far, np.cumsum(np.geomspace(finest / 2, step, 12))))
        merged = np.sort(np.concatenate(levels))
        merged = merged[(merged >= SHALLOWEST) & (merged <= deepest)]
        return merged[np.diff(merged, prepend=-np.inf) > min(spacing / 50, finest / 4)]

    def _spacing(self, for_repair: float) -> float:
        return self._fineness * min(for_repair, spread(self.life) / 5, 0.12)

    @property
    def _fineness(self) -> float:
        return float((self.tolerance / 3e-5) ** 0.2)

    @property
    def _far_corners(self) -> tuple[Array, float]:
        return far_corners(self.repair, 2 * self.tolerance)


def _around(corners: Array, distances: Array) -> Array:
    """The log of each corner, and samples at these distances on both sides of it."""
    offsets = np.concatenate([-distances, [0.0], distances])
    return np.ravel(np.log(corners)[:, None] + offsets)
