"""Fourier transforms of functions of t > 0 that span many decades.

A function is sampled at equal steps of log t, and its transform at the frequencies 1 / t. In those
variables the transform is a convolution, so two FFTs compute it, as in FFTLog (Hamilton, 2000).
Samples are weighted by sqrt(t), under which the transform is unitary. So rounding leaves an error
of about 1e-16 / sqrt(t) in a function, and of 1e-16 / sqrt(frequency) in a transform.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from stlemq_model.core.algebra import Array
from stlemq_model.core.distributions import Distribution, Stepped

Complex = NDArray[np.complex128]

FIRST, LAST = -60.0, 60.0  # of log t; the FFT wraps around, so the ends are spare room
FOR_KINKS = 2**16  # cells that locate the corners of a distribution


class LogGrid:
    """`size` samples of log t, and the transforms between times and frequencies."""

    def __init__(self, size: int) -> None:
        self.size, self.step = size, (LAST - FIRST) / size
        self.log_t = FIRST + self.step * np.arange(size)
        self.t, self.root = np.exp(self.log_t), np.exp(self.log_t / 2)
        self.iw = 1j / self.t
        self.wave = 2 * math.pi * fft.fftfreq(size, self.step)
        power = 0.5 + 1j * self.wave
        self._kernel = np.exp(special.loggamma(power) - 0.5j * math.pi * power)
        # Flat at low wave numbers, so that it rounds a corner without changing any moment.
        self.low_pass = special.erfc(20 * (np.abs(self.wave) * self.step / math.pi - 0.6)) / 2

    def forward(self, values: Array) -> Complex:
        """The integral of values(t) exp(-i w t) over t > 0."""
        return self.from_waves(fft.fft(values * self.root))

    def from_waves(self, waves: Complex) -> Complex:
        """`forward`, given the FFT of the weighted samples."""
        return np.asarray(fft.ifft(self._kernel * waves) * self.root)

    def inverse(self, transform: Complex) -> Array:
        """The real function that has this transform, at t > 0. Its part at t < 0 is dropped."""
        waves = fft.fft(transform * (1 / self.root)) * (self._kernel.conj() * self.low_pass)
        return np.asarray(fft.ifft(waves).real / (math.pi * self.root))


log_grid = lru_cache(maxsize=32)(LogGrid)


class Transforms(NamedTuple):
    """The Fourier transforms of three descriptions of one random time T."""

    density: Complex
    survival: Complex  # of P(T > t)
    excess: Complex  # of E[(T - t)+]


class Spectrum:
    """A distribution on a grid, ready to be transformed at any scale."""

    def __init__(self, time: Distribution, grid: LogGrid) -> None:
        self.grid = grid
        sampled = _with_corners if len(time.corners) else _smooth
        both = _of_steps(time, grid) if isinstance(time, Stepped) else sampled(time, grid)
        self._survival, self._excess = (waves * grid.low_pass for waves in both)

    def with_mean(self, mean: Array) -> Transforms:
        """The transforms of the time, scaled to a mean. A column of means gives a row for each."""
        grid = self.grid
        stretch = np.sqrt(mean) * np.exp(-1j * np.log(mean) * grid.wave)
        survival = grid.from_waves(self._survival * stretch)
        excess = grid.from_waves(self._excess * (mean * stretch))
        # Each follows from the other. Take the one that rounding spares at each frequency.
        slow = grid.t > mean
        survival = np.where(slow, mean - grid.iw * excess, survival)
        excess = np.where(slow, excess, (mean - survival) * (1 / grid.iw))
        return Transforms(1 - grid.iw * survival, survival, excess)


def _smooth(time: Distribution, grid: LogGrid) -> tuple[Complex, Complex]:
    """The FFTs of the weighted survival and excess functions, for a mean of 1."""
    mean = time.moment(1)
    survival = time.partial(0, grid.t * mean)[1]
    excess = time.excess(1, grid.t * mean) / mean
    return fft.fft(survival * grid.root), fft.fft(excess * grid.root)


def _of_steps(time: Stepped, grid: LogGrid) -> tuple[Complex, Complex]:
    """As `_smooth`, in closed form: the FFT of a truncated power is its Mellin transform."""
    order, knots, weights = time.steps()
    mean, used = time.moment(1), knots > 0
    log_knots = np.log(knots[used] / mean)
    amounts = weights[used] * knots[used] ** order * np.exp(log_knots / 2)
    # A wave number is a coarse one plus a fine one, so the sums over knots are matrix products.
    fine, coarse = grid.wave[:64], grid.wave[::64]
    sums = np.zeros((2, len(coarse), len(fine)), dtype=complex)
    for start in range(0, len(amounts), 2000):
        logs, own = log_knots[start : start + 2000], amounts[start : start + 2000]
        left = np.exp(-1j * np.outer(coarse, logs - FIRST)) * own
        sums += np.array([left, left * np.exp(logs)]) @ np.exp(-1j * np.outer(logs - FIRST, fine))
    s = 0.5 - 1j * grid.wave
    factor = math.factorial(order) / math.prod(s + j for j in range(order + 1)) / grid.step
    return factor * sums[0].ravel(), factor / (s + order + 1) * sums[1].ravel()


def _with_corners(time: Distribution, grid: LogGrid) -> tuple[Complex, Complex]:
    """As `_smooth`, from far finer cells: samples alone would misplace a jump by half a step."""
    size = max(FOR_KINKS, 4 * grid.size)
    step, mean = (LAST - FIRST) / size, time.moment(1)
    log_t = FIRST + step * np.arange(size)
    edges = np.exp(np.append(log_t, LAST) - step / 2)

    # Only the cells that hold some of the distribution need it evaluated.
    low, high = np.exp(time.log_quantiles(np.array([1e-10, 1e40]))) / mean
    first, last = np.clip(np.searchsorted(edges, [low, high]) + np.array([-1, 2]), 0, size + 1)
    inside = edges[first:last]
    below, above = time.partial(1, inside * mean)
    beyond = inside * time.partial(0, inside * mean)[1]
    capped, excess = below / mean + beyond, above / mean - beyond  # E[min(T, t)] and E[(T - t)+]
    areas = np.where(inside[1:] < 1, np.diff(capped), -np.diff(excess))
    none = np.zeros(size + 1 - last)
    survival = np.concatenate([np.ones(first), areas / np.diff(inside), none])
    excess = np.concatenate([1 - edges[:first], excess, none])

    kept = np.rint(fft.fftfreq(grid.size) * grid.size).astype(int)
    root, scale = np.exp(log_t / 2), grid.size / size
    middles = (excess[:-1] + excess[1:]) / 2
    return scale * fft.fft(survival * root)[kept], scale * fft.fft(middles * root)[kept]
