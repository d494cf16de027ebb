"""The decisions that the search moves together: a machine's rate, threshold, share and switch.

A share is a variable in one machine's demand and in no other's. A switch is a binary variable that
stands in a row with one machine alone, as `open` does in `share <= 600 * open`.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import replace_expressions

from stlemq_model.core.algebra import Array, Expr
from stlemq_model.formulations.pyomo.machine import Machine
from stlemq_model.formulations.pyomo.values import Evaluator, free_variables
from stlemq_model.solvers_cfg.engines.nlp import Numbers
from stlemq_model.solvers_cfg.plugin.compiler.translation import Translation

RATE, THRESHOLD, SHARE, SWITCH = range(4)  # the roles, in the order of every array over them
ABSENT = -1  # in place of the column of a decision that is not the player's to move
_BUSIEST = 0.97  # of capacity: the cost has a pole at 1


class Player(NamedTuple):
    """A machine, or several that share one policy."""

    machines: list[Machine]
    demands: list[Expr]  # of each machine, in the solver's variables
    variables: list[Any]  # for each role: the variable, even if it is fixed, or None
    columns: list[int]  # for each role


class Room(NamedTuple):
    """Where a player's policy may lie at one share, in its variables' units. Floats or arrays."""

    demand: Expr
    least_rate: Expr
    most_rate: Expr
    least_threshold: Expr
    most_threshold: Expr

    @property
    def is_idle(self) -> bool:
        return bool(self.demand <= 1e-7 * self.most_rate)

    @property
    def has_space(self) -> bool:
        rates = self.demand < self.least_rate <= self.most_rate
        return bool(rates and 0 < self.least_threshold <= self.most_threshold)


def find_players(
    machines: Sequence[Machine], translation: Translation, numbers: Numbers
) -> list[Player]:
    """No column belongs to two players. Fixed variables belong to none."""
    movable = (numbers.lbx < numbers.ubx) & ~translation.discrete
    unclaimed = {id(v): i for i, v in enumerate(translation.parsed.variables) if movable[i]}
    by_policy: dict[tuple[int, ...], list[Machine]] = {}
    for machine in machines:
        by_policy.setdefault(tuple(map(id, machine.decisions())), []).append(machine)
    groups = list(by_policy.values())
    decisions = {key for policy in by_policy for key in policy}

    stand_ins = {id(rest.node): rest.variable for rest in translation.parsed.remainders}
    demands = [[_demand_of(machine, stand_ins) for machine in group] for group in groups]
    in_demand = [{id(v): v for d in own for v in free_variables(d)} for own in demands]
    uses = Counter(key for variables in in_demand for key in variables)
    players = []
    for group, demand, candidates in zip(groups, demands, in_demand, strict=True):
        own = [
            variable
            for key, variable in candidates.items()
            if uses[key] == 1 and key in unclaimed and key not in decisions
        ]
        variables = [*group[0].decisions()[:2], own[0] if own else None]
        columns = [unclaimed.pop(id(variable), ABSENT) for variable in variables]
        if max(columns) != ABSENT:
            players.append(Player(group, demand, [*variables, None], [*columns, ABSENT]))
    _give_switches(players, translation)
    return players


def _demand_of(machine: Machine, stand_ins: dict[int, Any]) -> Expr:
    return replace_expressions(machine.demand(), stand_ins) if stand_ins else machine.demand()


def _give_switches(players: Sequence[Player], translation: Translation) -> None:
    """Only stlemq.bonmin has free binaries. IPOPT holds each where a restart puts it."""
    bounds, variables = translation.bounds, translation.parsed.variables
    binary = translation.discrete & (bounds.lower == 0) & (bounds.upper == 1)
    if not binary.any():
        return
    in_row: dict[int, set[int]] = defaultdict(set)
    for batch in translation.batches:
        for row, columns in zip(batch.rows.tolist(), batch.live_columns.tolist(), strict=True):
            in_row[row].update(columns)
    owner = {column: i for i, player in enumerate(players) for column in player.columns}
    rivals: dict[int, set[int]] = defaultdict(set)  # the players that each binary stands with
    for row, columns in sorted(in_row.items()):
        others = {owner.get(column, ABSENT) for column in columns if not binary[column]}
        switches = [column for column in columns if binary[column]]
        if row > 0 and len(switches) == len(others) == 1 and ABSENT not in others:
            rivals[switches[0]] |= others
    for column, (first, *more) in rivals.items():
        if not more and players[first].columns[SWITCH] == ABSENT:
            players[first].columns[SWITCH], players[first].variables[SWITCH] = (
                column,
                variables[column],
            )


class Plan:
    """The model at one solution, from which the players' rooms follow."""

    def __init__(self, translation: Translation, values: Array) -> None:
        keys = map(id, translation.parsed.variables)
        self._values = dict(zip(keys, values.tolist(), strict=True))

    def value(self, variable: Any) -> float:
        """NaN for a role that has no variable."""
        if variable is None:
            return math.nan
        value = self._values.get(id(variable), variable.value)
        return math.nan if value is None else float(value)

    def room(self, player: Player, share: float) -> Room:
        rate, threshold, own, _ = player.variables
        unit = player.machines[0].unit
        evaluate = Evaluator(lambda v: (share if v is own else self.value(v)) * unit(v))
        demand = max(map(evaluate, player.demands))
        capacities = [[evaluate(limit) for limit in m.capacity()] for m in player.machines]
        most_rate, most_threshold = map(min, zip(*capacities, strict=True))

        demand = max(demand, 0.0) / unit(rate)
        least_rate = demand + 2e-6 * max(demand, 1e-3 * most_rate / unit(rate))
        rates = self._range(player, RATE, least_rate, most_rate / unit(rate))
        most_threshold /= unit(threshold)
        thresholds = self._range(player, THRESHOLD, 1e-14 * most_threshold, most_threshold)
        return Room(demand, *rates, *thresholds)

    def _range(self, player: Player, role: int, least: float, most: float) -> tuple[float, float]:
        variable = player.variables[role]
        if player.columns[role] == ABSENT:  # any range will do for a decision that is no variable
            return (most, most) if variable is None else (self.value(variable),) * 2
        lower, upper = variable.bounds
        return max(least, lower or 0.0), most if upper is None else min(most, upper)

    def share_range(self, player: Player) -> tuple[float, float]:
        """The share at which the machine has least to make, and that at which it has most.

        Demand is taken to be linear in the share, to find where it reaches 0 or nears capacity.
        """
        variable = player.variables[SHARE]
        now, (lower, upper) = self.value(variable), variable.bounds
        step = 1e-3 * (abs(now) + 1e-3) * (1 if upper is None or now < upper else -1)
        here, there = self.room(player, now), self.room(player, now + step)
        slope = (there.demand - here.demand) / step
        if not math.isfinite(slope) or slope == 0:
            return now, now
        idle = now - here.demand / slope
        busy = now + (_BUSIEST * here.most_rate - here.demand) / slope
        bounds = -np.inf if lower is None else lower, np.inf if upper is None else upper
        return float(np.clip(idle, *bounds)), float(np.clip(busy, *bounds))
