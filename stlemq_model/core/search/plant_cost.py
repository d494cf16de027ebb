"""The cost rate of plants as an objective, with their floors on the fill rate as its constraint."""

import math

import numpy as np

from stlemq_model.core.algebra import NUMPY, Algebra, Array, Expr
from stlemq_model.core.box import Box, Policy
from stlemq_model.core.cycle import cost_rate_alone, cycle
from stlemq_model.core.integration.rules import FixedRule
from stlemq_model.core.parameters import Parameters, life_unit

from .objective import FEASIBLE, Index, Lot, Objective, Values
from .safety_levels import Service, find_level
from .scales import natural_lots, usual_cycle

_BATCH = 16_000  # points costed at once: enough to hide Python, few enough to stay in cache
SHORTEST_CYCLE = 1e-3  # of the usual one: shorter cycles do not count as meeting a floor
_CUSHION = 0.01  # of the unfilled share that a floor allows: it keeps the log finite at none


def floor_excess(ops: Algebra, unfilled: Expr, min_fill_rate: Expr) -> Expr:
    """About the log of the share of demand not met at once, over the share that a floor allows.

    It is nearly linear in the safety stock. It has a margin, so that what the search takes as
    feasible does meet the floor.
    """
    return ops.log((unfilled / (1 - min_fill_rate) + _CUSHION) / (1 + _CUSHION)) + FEASIBLE


def floor_excess_slope(min_fill_rate: Expr) -> Expr:
    """How fast the excess grows with the floor, where the floor is just met."""
    return 1 / (1 - min_fill_rate) / (1 + _CUSHION)


def fill_rate_at(excess: float, min_fill_rate: float) -> float:
    """The fill rate that has this `floor_excess`."""
    return 1 - (math.exp(excess - FEASIBLE) * (1 + _CUSHION) - _CUSHION) * (1 - min_fill_rate)


class PlantCost(Objective):
    """`p` and `box` hold an entry for each plant. `rule` serves them all, or is `stacked`."""

    def __init__(self, rule: FixedRule, p: Parameters, box: Box) -> None:
        super().__init__(p.demand_rate, box, constrained=bool(p.min_fill_rate.any()))
        self._rule = rule
        # A parameter that all plants share stays a scalar, which spares most array operations.
        self._columns = [c[0] if (c == c[0]).all() else c for c in p]

    def values(self, problem: Index, policy: Policy, coarse: bool) -> Values:
        cost, *service = self._figures(problem, policy, coarse, self.constrained)
        if not service:
            return Values(cost)
        return Values(cost, self._excess(problem, policy, service[0]))

    def log_lots(self, problem: Index, rates: Array, count: int) -> Array:
        """From the least likely lot to the most, and where failures set in."""
        rule, p = self._rule.select(problem), self._parameters(problem)
        least, most = np.log(natural_lots(rule, p, rates))
        box = self.box.select(problem)
        last = np.minimum(most + 1.5, np.log(box.max_threshold - box.min_safety_stock))
        given = box.min_safety_stock == box.max_safety_stock
        lowest = np.where(given, np.log(box.min_threshold - box.min_safety_stock), -np.inf)
        first, last = np.maximum(np.minimum(least - 2, last), lowest), np.maximum(last, lowest)
        # The inner lots of odd and even rows interleave.
        stagger = np.where(np.arange(len(rates)) % 2, 0.25, -0.25)
        shares = (np.arange(count)[:, None] + stagger) / (count - 1)
        shares[0], shares[-1] = 0, 1
        even = first + shares[:, :, None] * (last - first)
        # Failures set in over a narrow range of lots, which may hold a narrow local minimum.
        life = np.log((rates - p.demand_rate) * life_unit(p, rates))
        onset = life + rule.onset.reshape(len(rule.onset), 1, -1)
        return np.sort(np.concatenate([even, onset]), axis=0)

    def best_safety_stock(
        self, problem: Index, lot: Lot, guess: Array, steps: int
    ) -> tuple[Array, Values]:
        """The one at which the unfilled share of demand meets its target.

        The cost's slope in r is holding - (holding + shortage) * unfilled. So the target is
        holding / (holding + shortage), or what the floor allows if that is less.
        """
        shape = lot.size.shape
        problem, guess, *columns = (a.ravel() for a in np.broadcast_arrays(problem, guess, *lot))
        lot, p = Lot(*columns), self._parameters(problem)
        # Without a shortage cost the balance is at least 1, so only the floor asks for any stock.
        balance = p.holding / (p.holding + p.shortage + 1e-300) + (p.shortage == 0)
        allowed = (1 - p.min_fill_rate) * (1 - 10 * FEASIBLE)
        target = np.broadcast_to(np.clip(balance, 1e-12, allowed), guess.shape)

        def service_at(which: Index, stock: Array) -> Service:
            policy = Lot(*(column[which] for column in lot)).policy(stock)
            return Service(*self._figures(problem[which], policy, coarse=True, service=True))

        tried, service, best = find_level(service_at, lot, target, guess, steps)
        # The last step is so short that its effect can be foreseen.
        is_inside = (lot.least_safety_stock < best) & (best < lot.most_safety_stock)
        unfilled = np.where(is_inside & (best != tried), target, service.unfilled)
        slope = p.holding - (p.holding + p.shortage) * (service.unfilled + unfilled) / 2
        cost = service.cost_rate + slope * (best - tried)
        excess = self._excess(problem, lot.policy(best), unfilled)
        return best.reshape(shape), Values(cost.reshape(shape), excess.reshape(shape)).finite()

    def _excess(self, problem: Index, policy: Policy, unfilled: Array) -> Array:
        """`floor_excess`, with a steep rise for cycles that are absurdly short.

        Every start renews the machine, so it would meet any floor by restarting before it can fail.
        A plant that gives its own `min_threshold` has said how short a cycle may be.
        """
        p, lot = self._parameters(problem), policy.threshold - policy.safety_stock
        room = self.box.max_threshold[problem] - self.box.min_safety_stock[problem]
        usual = usual_cycle(p, room)
        shortest = SHORTEST_CYCLE * usual * (p.min_threshold == 0) * (p.min_fill_rate > 0)
        length = lot / (policy.rate - p.demand_rate) + lot / p.demand_rate
        too_short = np.log(np.maximum(shortest / length, 1))
        return np.asarray(floor_excess(NUMPY, unfilled, p.min_fill_rate) + 300 * too_short**2)

    def _parameters(self, problem: Index) -> Parameters:
        return Parameters(*(c[problem] if c.ndim else c for c in self._columns))

    def _figures(self, problem: Index, policy: Policy, coarse: bool, service: bool) -> Array:
        """The cost rate, then with `service` the unfilled share and the mean backlog."""
        shape = np.broadcast(*policy).shape
        if math.prod(shape) <= _BATCH and (len(shape) < 3 or len(problem) == 1):
            return np.array(self._at(problem, policy, coarse, service))
        figures = np.empty((3 if service else 1, *shape))
        step = math.ceil(len(problem) / math.ceil(math.prod(shape) / _BATCH))
        for start in range(0, len(problem), step):
            part = np.s_[..., start : start + step]
            plants, decisions = problem[part], [decision[part] for decision in policy]
            if len(shape) < 3:
                figures[part] = self._at(plants, Policy(*decisions), coarse, service)
                continue
            # With the plants first, each plant's own numbers are constants of NumPy's inner loops.
            turned = (np.array(d, ndmin=3).transpose(2, 0, 1).copy() for d in decisions)
            found = self._at(plants[:, None, None], Policy(*turned), coarse, service)
            figures[part] = np.moveaxis(np.array(found), 1, -1)
        return figures

    def _at(self, problem: Index, policy: Policy, coarse: bool, service: bool) -> list[Array]:
        rule, p = self._rule.select(problem), self._parameters(problem)
        rule = rule.coarser() if coarse else rule
        if rule.safety:
            p = p._replace(safety_stock=policy.safety_stock)
        if not service:
            return [cost_rate_alone(NUMPY, rule, p, policy.rate, policy.threshold)]
        figures, _ = cycle(NUMPY, rule, p, policy.rate, policy.threshold)
        return [figures.cost_rate, np.maximum(1 - figures.fill_rate, 0), figures.mean_backlog]
