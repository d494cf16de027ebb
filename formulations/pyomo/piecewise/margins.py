"""What samples of a function tell about its values between them.

The best cost is the least of a few smooth functions, one for each local minimum. So it is smooth
but for corners, and each estimate here allows for a corner anywhere between two samples.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stlemq_model.core.algebra import Array

CORNER_FACTOR = 24  # a cubic's error at a corner, over what the formula for smooth functions gives


class Margins(NamedTuple):
    """How far a function may lie below and above the chords between its samples."""

    below: Array
    above: Array

    def at_samples(self) -> "Margins":
        """For each sample, the larger margin of the intervals on its two sides."""
        padded = (np.concatenate([side[:1], side, side[-1:]]) for side in self)
        return Margins(*(np.maximum(side[:-1], side[1:]) for side in padded))


def chord_margins(at: Array, values: Array) -> Margins:
    """The margins of each interval between the samples, which run along the first axis.

    A convex or concave function stays within the lines that extend the neighbouring chords, even
    if it has a corner. So it strays from the chord by at most half the width times the larger turn
    of the slope, or twice that in an outer interval, which has one neighbour. A corner can hide
    in a bend that turns the other way, so half of each margin also counts on the opposite side.
    """
    rises = np.diff(values, axis=0)
    if len(at) < 3:
        return Margins(np.abs(rises), np.abs(rises))
    widths = np.diff(at).reshape(-1, *[1] * (values.ndim - 1))
    turns = np.diff(rises / widths, axis=0)
    turns = np.concatenate([2 * turns[:1], turns, 2 * turns[-1:]])
    convex = widths * np.maximum(turns[:-1], turns[1:]) / 2
    concave = -widths * np.minimum(turns[:-1], turns[1:]) / 2
    return Margins(np.maximum(convex, concave / 2), np.maximum(concave, convex / 2))


class Cubics:
    """In each interval between five or more samples, the cubic through the nearest four."""

    def __init__(self, at: Array, values: Array) -> None:
        self.at = at
        self.differences = [values]  # Newton's divided differences, by their order
        for order in range(1, 5):
            self.differences.append(np.diff(self.differences[-1]) / (at[order:] - at[:-order]))
        self.first = np.clip(np.arange(len(at) - 1) - 1, 0, len(at) - 4)  # of each cubic's samples

    def __call__(self, points: Array) -> Array:
        first = self.first[np.searchsorted(self.at[1:-1], points)]
        value: Array = self.differences[3][first]
        for order in (2, 1, 0):
            value = value * (points - self.at[first + order]) + self.differences[order][first]
        return value

    def errors(self) -> Array:
        """For each interval, from the largest fourth difference of which it is a part."""
        fourth = sliding_window_view(np.pad(np.abs(self.differences[4]), 3), 4).max(axis=1)
        middles = (self.at[:-1] + self.at[1:]) / 2
        distances = middles - self.at[self.first + np.arange(4)[:, None]]
        return np.asarray(CORNER_FACTOR * fourth * np.abs(distances.prod(axis=0)))
