"""Fitting `Refill` over a band of loads by linear solves, and measuring how well that went."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from stlemq_model.core.algebra import NUMPY, Array
from stlemq_model.core.distributions import Distribution, Empirical
from stlemq_model.core.integration.curves import FailureCurves
from stlemq_model.core.integration.quadrature import Design
from stlemq_model.core.load import EVERY_LOAD, LIGHTEST, Band

from .backlog import Sizes, fit_backlog
from .corners import FirstRepair
from .dips import Dips, dip_solver, grid_size, spread
from .fitted import FittedRefill, LoadScale, polynomials
from .gaussians import fit_missing
from .nodes import failure_nodes, node_design
from .resolution import Resolution
from .tables import Tables, Tabulated, tabulate


class _Counts(NamedTuple):
    """The sizes to try, in turn. They are few, so that unlike machines share a layout."""

    loads: tuple[int, ...]
    nodes: tuple[int, ...]
    gaussians: tuple[int, ...]
    backlog: Sizes


_NARROW = _Counts(
    loads=(3, 5, 8),
    nodes=(20, 32, 48, 72, 108),
    gaussians=(24, 36, 54, 80, 120),
    backlog=Sizes(knots=(24, 36, 54, 80, 120), curves=(5, 8, 12, 18)),
)
_LINKED = _Counts(
    loads=(14, 18, 24, 32),
    nodes=(14, 20, 32, 48, 72),
    gaussians=(18, 28, 42, 64, 96),
    backlog=Sizes(knots=(20, 28, 42, 64, 96), curves=(10, 14, 20, 28)),
)
# Repair samples need a little more, and more knots still if the spline holds the first repair.
_FEW_SAMPLES = _LINKED._replace(
    loads=(15, 20, 26, 32), backlog=Sizes(knots=(22, 30, 42, 64, 96), curves=(11, 14, 20, 28))
)
_MANY_SAMPLES = _FEW_SAMPLES._replace(
    backlog=_FEW_SAMPLES.backlog._replace(knots=(28, 34, 48, 68, 96))
)


def fit_refill(
    life: FailureCurves, first: FirstRepair, band: Band, promise: float
) -> tuple[FittedRefill, float]:
    """The fit, and its worst relative error."""
    # The errors are worst cases that seldom meet, so each may take much of the promise.
    counts, tolerance = _NARROW, promise / 2
    if band == EVERY_LOAD:
        counts, tolerance = _LINKED, 0.9 * promise
        if isinstance(first.repair, Empirical):
            counts = _MANY_SAMPLES if first.has_rest else _FEW_SAMPLES
    scale = _load_scale(life.time, first.repair, band)
    solver = dip_solver(life.time, first.repair, grid_size(life.time, first.repair, promise))
    resolution = Resolution(life.time, first.repair, tolerance, counts.gaussians[0])
    for count in counts.loads:
        positions = chebyshev.chebpts1(count)
        odds = scale.odds_at(positions)
        dips = solver.at_each(odds / (1 + odds))
        tables = _lenient(tabulate(dips, scale.gap(odds), first, resolution), odds, band)
        if (load_error := _interpolation_error(positions, tables, dips)) <= tolerance:
            break

    to_weights = np.linalg.inv(polynomials(NUMPY, positions, count))  # from values at the loads
    missing = fit_missing(tables, tolerance, life.spread, counts.gaussians)
    sizes = counts.backlog
    if band == EVERY_LOAD and count > counts.loads[0]:
        # Many such machines need a larger spline. If all take it, they share a layout.
        sizes = Sizes(sizes.knots[1:], sizes.curves[1:])
    backlog, spline_error = fit_backlog(tables, missing.capped, to_weights, tolerance, sizes)
    design, node_error = node_design(life.middle or life, tolerance, counts.nodes)
    fitted = FittedRefill(
        mean_life=life.time.moment(1),
        scale=scale,
        nodes=failure_nodes(life, design, tolerance),
        coarse_nodes=failure_nodes(life, Design(design.count * 2 // 5, design.stretch), 1e-3),
        gaussians=missing.gaussians,
        dips=np.vstack([_size_and_depth(dips).T, missing.drift]) @ to_weights,
        early=missing.early @ to_weights,
        factors=missing.factors,
        backlog=backlog,
    )
    steps_error = first.error / dips[0].size
    errors = load_error, node_error, steps_error, spline_error, tolerance * missing.miss
    return fitted, float(np.nan_to_num(np.max(errors), nan=np.inf))


def _load_scale(life: Distribution, repair: Distribution, band: Band) -> LoadScale:
    power = float(np.clip(0.9 / math.hypot(spread(life), spread(repair) / 1.5), 0.4, 0.9999))
    low, high = np.log1p(np.array([max(band.low, LIGHTEST), band.high]) ** power).tolist()
    top = band.high if band.open_ended else None
    return LoadScale(top, power, (low, high), max(0.4 * spread(life) ** 2, 0.3))


def _size_and_depth(dips: list[Dips]) -> Array:
    """Each over 1 + odds, which keeps them bounded as the load nears 1. A row for each load."""
    return np.array([(d.size * (1 - d.load), d.depth * (1 - d.load)) for d in dips])


def _lenient(tables: Tables, odds: Array, band: Band) -> Tables:
    """The tables with larger errors allowed at the loads for which nothing is promised."""
    factor = np.maximum(odds / band.trusted, 1) ** 3
    stock, missing, *plain = tables
    return Tables(stock, missing, *(Tabulated(v, (sizes.T * factor).T) for v, sizes in plain))


def _interpolation_error(positions: Array, tables: Tables, dips: list[Dips]) -> float:
    """Between the loads: about the first Chebyshev coefficient that is left out."""
    to_series = np.linalg.inv(chebyshev.chebvander(positions, len(positions) - 1))
    own = _size_and_depth(dips)
    # This error of `endless` is smooth in the stock, so it stays relative in a difference.
    endless = Tabulated(tables.endless.values, tables.endless.sizes + np.abs(tables.endless.values))
    errors = []
    for values, sizes in (Tabulated(own, own), tables.early, endless, tables.one_dip):
        series = np.abs(np.tensordot(to_series[-3:], values, 1)) / sizes.min(axis=0)
        third, second, last = series.reshape(3, -1).max(axis=1)
        if len(positions) == 3:  # then the third from the end is the constant
            errors.append(last * min(1, last / (second + 1e-300)))
        else:
            errors.append(max(last, second / 2) * min(1, math.sqrt(last / (third + 1e-300))))
    return float(np.max(errors))
