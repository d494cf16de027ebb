"""Fitting `Refill` over a band of loads by linear solves, and measuring how well that went."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from stlemq_model.core.algebra import NUMPY, Array
from stlemq_model.core.distributions import Distribution, Empirical
from stlemq_model.core.integration.curves import FailureCurves
from stlemq_model.core.integration.quadrature import Design
from stlemq_model.core.integration.rational import shortened
from stlemq_model.core.load import EVERY_LOAD, LIGHTEST, Band

from .corners import FirstRepair
from .dips import Dips, dip_solver, grid_size, is_abrupt, log_resolution, spread
from .fitted import FittedRefill, LoadScale, polynomials
from .gaussians import fit_missing
from .interpolation import spaced
from .nodes import failure_nodes, node_design
from .spline import SampledCurves, fit_spline
from .tables import Resolution, Tables, Tabulated, tabulate


class _Counts(NamedTuple):
    """The sizes to try, in turn. They are few, so that unlike machines share a layout."""

    loads: tuple[int, ...]
    nodes: tuple[int, ...]
    gaussians: tuple[int, ...]
    knots: tuple[int, ...]


_NARROW = _Counts(
    (3, 5, 8), (20, 32, 48, 72, 108), (16, 24, 36, 54, 80, 120), (24, 36, 54, 80, 120)
)
_LINKED = _Counts(
    (14, 18, 24, 32), (14, 20, 32, 48, 72), (18, 28, 42, 64, 96), (20, 28, 42, 64, 96)
)
_LINKED_SAMPLES = _LINKED._replace(loads=(15, 20, 26, 32), knots=(28, 42, 64, 96))


def fit_refill(
    life: FailureCurves, first: FirstRepair, band: Band, promise: float
) -> tuple[FittedRefill, float]:
    """The fit, and its worst relative error."""
    # The errors are worst cases that seldom meet, so each may take much of the promise.
    counts, tolerance = _NARROW, promise / 2
    if band == EVERY_LOAD:
        counts = _LINKED_SAMPLES if isinstance(first.repair, Empirical) else _LINKED
        tolerance = 0.9 * promise
    scale = _load_scale(life.time, first.repair, band)
    solver = dip_solver(life.time, first.repair, grid_size(life.time, first.repair, promise))
    resolution = _resolution(life.time, first.repair, tolerance)
    for count in counts.loads:
        positions = chebyshev.chebpts1(count)
        odds = scale.odds_at(positions)
        dips = solver.at_each(odds / (1 + odds))
        tables = _lenient(tabulate(dips, scale.gap(odds), first, resolution), odds, band)
        if (load_error := _interpolation_error(positions, tables, dips)) <= tolerance:
            break

    missing = fit_missing(tables, tolerance, life.spread, counts.gaussians)
    curves = _backlog_curves(tables, missing.capped, tolerance)
    spline = fit_spline(tables.stock, curves, counts.knots)
    design, node_error = node_design(life.middle or life, tolerance, counts.nodes)

    to_weights = np.linalg.inv(polynomials(NUMPY, positions, count))  # from values at the loads
    by_knot = np.hstack(spline.weights).reshape(len(spline.knots), -1, count)
    backlog = by_knot.swapaxes(0, 1) @ to_weights
    if band == EVERY_LOAD:  # at a fixed load, these weights are summed before they reach a model
        backlog = _rounded(backlog, spline.precision[:, None])
    fitted = FittedRefill(
        mean_life=life.time.moment(1),
        scale=scale,
        nodes=failure_nodes(life, design, tolerance),
        coarse_nodes=failure_nodes(life, Design(design.count * 2 // 5, design.stretch), 1e-3),
        gaussians=missing.gaussians,
        knots=spline.knots,
        dips=np.vstack([_size_and_depth(dips).T, missing.drift]) @ to_weights,
        early=missing.early @ to_weights,
        factors=missing.factors,
        backlog=backlog,
    )
    misses = tolerance * missing.miss, tolerance * spline.miss
    errors = load_error, node_error, first.error / dips[0].size, *misses
    return fitted, float(np.nan_to_num(np.max(errors), nan=np.inf))


def _rounded(values: Array, precision: Array) -> Array:
    """Without the digits that only lengthen NL files. No weight becomes 0."""
    return shortened(values, np.ceil(np.log10(np.abs(values) / precision + 1e-300)).clip(1, 17))


def _load_scale(life: Distribution, repair: Distribution, band: Band) -> LoadScale:
    power = float(np.clip(0.9 / math.hypot(spread(life), spread(repair) / 1.5), 0.4, 0.9999))
    low, high = np.log1p(np.array([max(band.low, LIGHTEST), band.high]) ** power).tolist()
    top = band.high if band.open_ended else None
    return LoadScale(top, power, (low, high), max(0.4 * spread(life) ** 2, 0.3))


def _resolution(life: Distribution, repair: Distribution, tolerance: float) -> Resolution:
    fineness = (tolerance / 3e-5) ** 0.2
    spacing = min(0.04 if is_abrupt(repair) else spread(repair) / 8, spread(life) / 5, 0.12)
    log_missing = spaced(0.5, 1.5, fineness * min(log_resolution(life) * 2, 0.12), -24.0, 16.0)[0]
    return Resolution(tolerance, fineness * spacing, np.exp(log_missing))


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


def _backlog_curves(tables: Tables, capped: Array, tolerance: float) -> list[SampledCurves]:
    """The functions of a stock level: `endless`, then `one_dip` with the cofactors of `capped`."""
    one_dip = tables.one_dip
    values = np.concatenate([one_dip.values[:, None], capped], axis=1)
    layers = (
        Tabulated(tables.endless.values[:, None], tables.endless.sizes[:, None]),
        Tabulated(values, np.broadcast_to(one_dip.sizes[:, None], values.shape)),
    )

    def by_level(array: Array) -> Array:
        return array.transpose(2, 3, 1, 0).reshape(2, len(tables.stock), -1)

    return [
        SampledCurves(by_level(table.values), by_level(tolerance * table.sizes)) for table in layers
    ]
