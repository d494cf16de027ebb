"""Other logs that the same machine might have written. docs/backtest.md gives the reasons.

This is a circular block bootstrap (Politis and Romano, 1992), with two additions for what a log
cannot show: a stop longer than its longest, and spells worse than its worst. The constants were
chosen by simulation, and benchmarks/backtest.py measures the result.
"""

import math

import numpy as np
from scipy import special, stats

from stlemq_model.core.algebra import Array

BLOCK_SCALE = 2.0  # blocks are this times count^(1/3) times (autocorrelation time - 1) long
FEWEST_BLOCKS = 5
LEAST_EXCESS = 4.0  # the unseen stop exceeds the longest by at least this share over sqrt(count)
MOST_EXCESS = 300.0  # and by at most this share over count
SPELL_SPREAD = 1.3  # of the log of the factor on all repairs, times sqrt(count), with clear spells


class Resampler:
    """Draws logs that are as long as a given one."""

    def __init__(self, lives: Array, repairs: Array) -> None:
        self.lives, self.repairs, count = lives, repairs, len(lives)
        persistence = _autocorrelation_time(lives, repairs) - 1
        block = round(BLOCK_SCALE * count ** (1 / 3) * persistence)
        self.block = max(1, min(block, count // FEWEST_BLOCKS))
        self.spread = SPELL_SPREAD * math.sqrt(min(persistence, 1) / count)
        self.unseen_stop = _unseen_stop(repairs)

    def blocks(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        """The plain block bootstrap: lives and repairs, with a column for each of `size` logs."""
        count = len(self.lives)
        firsts = rng.integers(count, size=(math.ceil(count / self.block), 1, size))
        chosen = (firsts + np.arange(self.block)[:, None]).reshape(-1, size)[:count] % count
        return self.lives[chosen], self.repairs[chosen]

    def draw(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        """The same, with what the log cannot show."""
        count = len(self.lives)
        lives, repairs = self.blocks(rng, size)
        # Whatever the distribution, a new stop is longer than `count` others with this chance.
        is_unseen = rng.random(repairs.shape) < 1 / (count + 1)
        repairs[is_unseen] = self.unseen_stop
        return lives, repairs * rng.lognormal(0, self.spread, size)


def _autocorrelation_time(lives: Array, repairs: Array) -> float:
    """How many neighbouring failures are worth one independent failure; at least 1.

    Bad spells show in the repairs, or in long repairs together with short lives. Ranks keep one
    huge stop from hiding them.
    """
    count = len(lives)
    short, long = (special.ndtri((stats.rankdata(x) - 0.5) / count) for x in (-lives, repairs))
    lags = np.arange(1, math.isqrt(count) + 1)
    taper = 1 - lags / (len(lags) + 1)  # Bartlett's
    times = [1.0]
    for series in (long, long + short):
        scores = series - series.mean()
        if scores.std() > 1e-9:
            correlations = np.array([scores[k:] @ scores[:-k] for k in lags]) / (scores @ scores)
            times += [1 + 2 * correlations[0], 1 + 2 * taper @ correlations]
    return float(max(times))


def _unseen_stop(repairs: Array) -> float:
    """The length that stands for all stops beyond the longest.

    Backlog grows with the square of a stop. So this is the root mean square of the top 1 / count
    of a lognormal distribution through the longer half of the repairs. Rare breakdowns among short
    jams do not follow that distribution, so the longest stop sets limits on both sides.
    """
    count, logs, longest = len(repairs), np.log(repairs), repairs.max()
    median = np.median(logs)
    sigma = math.sqrt(2 * np.mean(np.maximum(logs - median, 0) ** 2))
    share_of_square = special.ndtr(2 * sigma + special.ndtri(1 / count))
    fitted = math.exp(median + sigma**2) * math.sqrt(count * share_of_square)
    least = longest * (1 + LEAST_EXCESS / math.sqrt(count))
    return float(max(least, min(fitted, longest * (1 + MOST_EXCESS / count))))
