"""Policies of about the right size for a plant, from its costs alone."""

import numpy as np

from stlemq_model.core.algebra import Array, Expr
from stlemq_model.core.box import Box, Policy
from stlemq_model.core.cycle import backlog_unit
from stlemq_model.core.integration.rules import FixedRule
from stlemq_model.core.parameters import Parameters, life_unit


def usual_cycle(p: Parameters, largest_lot: Expr) -> Array:
    """The cycle length of the economic order quantity, or of the largest lot if that is less."""
    classical = np.sqrt(2 * (p.setup + p.maintenance) / (p.holding * p.demand_rate + 1e-200))
    return np.asarray(np.fmin(classical, largest_lot / p.demand_rate))


def natural_lots(rule: FixedRule, p: Parameters, rate: Expr) -> tuple[Array, Array]:
    """A low and a high guess at the best S - r: with no failure, and with one in every cycle."""
    D, (mean, mean_square) = p.demand_rate, rule.repair_moments
    outage, life = D * p.repair_unit * mean, (rate - D) * life_unit(p, rate)
    backlog = backlog_unit(p, p.max_rate / (p.max_rate - D)) * mean_square
    certain = p.setup + p.maintenance
    worst = certain + p.resumption + p.repair * p.repair_unit * mean + p.shortage * backlog
    with np.errstate(all="ignore"):  # a zero cost gives 0, inf or NaN, which the limits replace
        low = np.fmin(np.sqrt(np.divide(2 * certain * D * (1 - D / rate), p.holding)), life)
        high = np.fmin(np.sqrt(np.divide(2 * worst * D, p.holding)), 1e6 * np.maximum(outage, life))
    high = np.minimum(np.maximum(high, outage), p.max_threshold)
    return np.clip(low, 1e-6 * np.minimum(high, life), high), high


def typical_policy(rule: FixedRule, p: Parameters, box: Box) -> Policy:
    """A plausible policy: the middle of the box, unless its limits are far out of scale."""
    rate = np.minimum((box.min_rate + box.max_rate) / 2, box.min_rate + 10 * p.demand_rate)
    least = box.min_safety_stock
    high = least + np.maximum(natural_lots(rule, p, rate)[1], 2 * (box.min_threshold - least))
    threshold = np.minimum((box.min_threshold + box.max_threshold) / 2, high)
    outage = p.demand_rate * p.repair_unit * rule.repair_moments[0]
    stock = least + np.minimum(outage, (threshold - least) / 2)
    return Policy(rate, threshold, np.minimum(stock, box.max_safety_stock))
