"""Fitting `Later` over a band of loads, and measuring how well that went."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from stlemq_model.core.algebra import NUMPY, Array
from stlemq_model.core.blas import one_blas_thread
from stlemq_model.core.distributions import Distribution
from stlemq_model.core.load import EVERY_LOAD, Band

from .dips import Dips, DipSolver, grid_size, is_abrupt, spread
from .fitted import Backlog, Coordinates, Fitted
from .lattice import Lattice
from .polynomials import Position, basis
from .surfaces import fit_surface
from .tables import tabulate

REGULAR = 0.9  # lives of less `spread` make dips come in waves
HOPELESS = 0.02  # an error that no second attempt will mend


class _Resolution(NamedTuple):
    grid: int  # for `DipSolver`
    step: float  # of the lattice
    loads: int


@one_blas_thread
def fit_later(
    life: Distribution, repair: Distribution, band: Band, promise: float
) -> tuple[Fitted, float]:
    """The fit, and its worst relative error at policies and loads that it was not fitted to."""
    tolerance = promise / (2.2 if band == EVERY_LOAD else 4)
    coarsest = 0.05 if is_abrupt(repair) else 0.1
    step = float(np.clip(spread(life) / 9, 0.02, coarsest)) * (tolerance / 2e-5) ** 0.1
    loads = 24 if band == EVERY_LOAD else 12
    if is_abrupt(repair):  # a bounded repair's backlog sets in more suddenly as the load grows
        loads += loads // 3
    usual = _Resolution(grid_size(life, repair), step, loads)
    finer = _Resolution(usual.grid, 0.8 * step, loads + 8)
    attempts = []
    for resolution in (usual, finer):
        fitted = _fit(life, repair, band, tolerance, resolution)
        attempts.append((fitted, _error(fitted, life, repair, resolution)))
        if not promise < attempts[-1][1] < HOPELESS:
            break
    return min(attempts, key=lambda attempt: attempt[1])


def _fit(
    life: Distribution, repair: Distribution, band: Band, tolerance: float, resolution: _Resolution
) -> Fitted:
    solver = DipSolver(life, repair, resolution.grid)
    at = _coordinates(life, repair, band, solver)
    positions = chebyshev.chebpts1(resolution.loads)
    dips = _dips_at(positions, at, solver)
    lattice = Lattice(life, repair, resolution.step)
    tables = tabulate(lattice, dips, at, ceiling=1000 if band == EVERY_LOAD else 1)
    early, early_mean, *backlog = (
        fit_surface(lattice.w, lattice.b, positions, table, tolerance) for table in tables
    )
    polynomials = np.asarray(np.linalg.solve(basis(positions), _size_and_depth(dips).T).T)
    area, reach = Backlog(*backlog[:2]), Backlog(*backlog[2:])
    return Fitted(life.moment(1), at, polynomials, early, early_mean, area, reach)


def _coordinates(
    life: Distribution, repair: Distribution, band: Band, solver: DipSolver
) -> Coordinates:
    life_spread, repair_spread = spread(life), spread(repair)
    middle = float(np.clip(1.0, band.low * 1.5, band.high / 1.5))
    gap = 1 / solver.at(middle / (1 + middle)).frequency
    return Coordinates(
        band=band,
        power=float(np.clip(0.6 / math.hypot(life_spread, repair_spread / 1.5), 0.2, 1)),
        least_gap=max(gap - 1 / middle, 0.02),
        waves=life_spread < REGULAR and repair.moment(3) > 6 * repair.moment(2) * repair.moment(1),
        last_failure=float(life.log_quantiles(np.array([1e3]))[0]),
        sharpness=min(4.0, 2 / max(life_spread, 0.1)),
    )


def _dips_at(positions: Array, at: Coordinates, solver: DipSolver) -> list[Dips]:
    return [solver.at(odds / (1 + odds)) for odds in at.odds_at(positions)]


def _size_and_depth(dips: Sequence[Dips]) -> Array:
    """What the polynomials of `Fitted` stand for, a row for each."""
    return np.transpose([(d.size * (1 - d.load), d.depth * (1 - d.load)) for d in dips])


def _error(
    fitted: Fitted, life: Distribution, repair: Distribution, resolution: _Resolution
) -> float:
    """Measured against tables that are finer in every respect, so it counts their error too."""
    at = fitted.coordinates
    positions = np.array([-0.995, -0.45, 0.3, at.position(NUMPY, at.band.trusted)])
    dips = _dips_at(positions, at, DipSolver(life, repair, 2 * resolution.grid))
    lattice = Lattice(life, repair, 0.8 * resolution.step, sparseness=2.3)
    loads = Position(NUMPY, positions, resolution.loads)
    errors = [np.abs(loads.polynomials(fitted.polynomials) / _size_and_depth(dips) - 1)]
    surfaces = (fitted.early, fitted.early_mean, *fitted.area, *fitted.reach)
    w, b = lattice.w[:, None, None], lattice.b[None, :, None]
    for surface, table in zip(surfaces, tabulate(lattice, dips, at, np.inf), strict=True):
        errors.append(np.abs(surface(NUMPY, w, b, loads) - table.values) / table.sizes)
    return float(np.nan_to_num(np.max([error.max() for error in errors]), nan=np.inf))
