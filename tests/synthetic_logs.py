"""Seeded logs of known machines, and how often a backtest's range holds their true figures."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import signal

import stlemq_model as emq
from stlemq_model.core.box import Policy
from stlemq_model.logs.fitting.history import history_from_times
from stlemq_model.studies.backtesting.failure_log import failure_log
from stlemq_model.studies.backtesting.ranges import resampled
from stlemq_model.studies.backtesting.replay import Replay, keeps_up
from stlemq_model.studies.backtesting.resampling import Resampler

LINE = emq.Plant(
    time_unit="hours",
    demand_rate=600,
    max_rate=1000,
    max_threshold=30_000,
    breakdowns="repeated",
    costs=dict(setup=170, holding=0.01, shortage=0.3, repair=200, resumption=5, maintenance=20),
    unit_cost=dict(base=1, linear=0.0001, inverse=80),
    failure=dict(distribution="exponential", mean=5),
    repair=dict(distribution="exponential", mean=1),
)


def _lognormal(scores, sigma):
    """Of mean 1, from standard normal scores."""
    return np.exp(sigma * scores - sigma**2 / 2)


def _independent(sigma, count, rng):
    return rng.exponential(size=count), _lognormal(rng.standard_normal(count), sigma)


def _mixed(share, factor, sigma, count, rng):
    """A share of the stops are breakdowns, which last `factor` times as long as the jams."""
    lives, repairs = _independent(sigma, count, rng)
    return lives, repairs * np.where(rng.random(count) < share, factor, 1) / (
        1 + share * (factor - 1)
    )


def _drifting(count, rng, correlation=0.45):
    """The logs of the lives, and those of the repairs, each follow their last value."""
    noise = rng.standard_normal((2, count + 50))
    scores = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[:, 50:]
    return _lognormal(scores[0], 1), _lognormal(scores[1], 0.8)


def _spells(good, bad, life_factor, repair_factor, count, rng):
    """Good and bad spells take turns, and last `good` and `bad` stops on average."""
    lengths = rng.geometric([1 / good, 1 / bad], (count // 10 + 50, 2)).ravel()
    is_bad = np.repeat(np.arange(len(lengths)) % 2, lengths)[-count:]
    share, (lives, repairs) = bad / (good + bad), _independent(0.8, count, rng)
    lives *= np.where(is_bad, life_factor, 1) / (1 + share * (life_factor - 1))
    repairs *= np.where(is_bad, repair_factor, 1) / (1 + share * (repair_factor - 1))
    return lives, repairs


# Each gives lives and repairs of mean 1.
KINDS = {
    "lognormal 0.8": partial(_independent, 0.8),
    "lognormal 1.3": partial(_independent, 1.3),
    "jams and breakdowns": partial(_mixed, 0.05, 20, 0.6),
    "drifting": _drifting,
    "bad spells": partial(_spells, 20, 8, 1, 3),
    "very rare breakdowns": partial(_mixed, 0.02, 40, 0.7),
    "long bad spells": partial(_spells, 40, 15, 0.4, 2),
}


def draw_log(kind, count, load, rng, mean_repair=1):
    """Lives, and the repair after each, that put this load on LINE."""
    lives, repairs = KINDS[kind](count, rng)
    mean_life = mean_repair * LINE.demand_rate / (LINE.max_rate - LINE.demand_rate) / load
    return mean_life * lives, mean_repair * repairs


def stop_times(lives, repairs):
    """The starts and ends of a log with these failures. It opens with a copy of its last stop."""
    lengths = np.append(repairs[-1], repairs)
    ends = np.cumsum(lengths + np.append(0, lives))
    return ends - lengths, ends


class Setting(NamedTuple):
    load: float
    mean_repair: float
    policy: Policy


class Coverage(NamedTuple):
    """Each field has an entry for the cost rate and one for the fill rate."""

    held: np.ndarray  # the share of trials in which the range held the truth
    plain_held: np.ndarray  # the same for a plain block bootstrap, with the same blocks
    width: np.ndarray  # the median over the trials of the range's width over the plain one's


def coverage(kind, count, settings, trials, truth_failures=1_000_000):
    """Over so many logs of `count` failures in each setting."""
    rng, held, widths = np.random.default_rng([list(KINDS).index(kind), count]), [], []
    for load, mean_repair, policy in settings:
        replay = Replay(LINE, policy)
        truth = _truth(replay, *draw_log(kind, truth_failures, load, rng, mean_repair))
        for _ in range(trials):
            log = failure_log(
                history_from_times(*stop_times(*draw_log(kind, count, load, rng, mean_repair)))
            )
            if not keeps_up(LINE, log.lives, log.repairs):
                continue  # a backtest refuses such a log
            ends = _both_ranges(replay, log, rng)
            held.append((ends[..., 0] <= truth) & (truth <= ends[..., 1]))
            widths.append(ends[..., 1] - ends[..., 0])
    ours, plain = np.moveaxis(widths, 1, 0)
    return Coverage(*np.mean(held, axis=0), np.median(ours / np.maximum(plain, 1e-12), axis=0))


def _truth(replay, lives, repairs, pieces=100):
    """The long-run figures, from pieces of a very long log that are replayed side by side."""
    path = replay.path(lives.reshape(pieces, -1).T, repairs.reshape(pieces, -1).T)
    performance, weights = replay.performance(path), replay.duration(path)
    return np.average([performance.cost_rate, performance.fill_rate], axis=1, weights=weights)


def _both_ranges(replay, log, rng):
    """Ours and the plain one; for each the cost rate and the fill rate; for each its two ends."""
    resampler = Resampler(log.lives, log.repairs)
    own = replay.performance(replay.long_run(log.lives, log.repairs))
    found = [
        resampled(replay, partial(draw, rng), log, own, lambda _: None).interval
        for draw in (resampler.draw, resampler.blocks)
    ]
    return np.array([[interval.cost_rate, interval.fill_rate] for interval in found])
