"""The decisions that the search moves together: a machine's policy, its share and its binary.

A share is a variable in one machine's demand and in no other's. Its binary is one that stands in a
constraint with that machine alone, as `open` does in `share <= 600 * open`.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from pyomo.core.expr import replace_expressions

from stlemq_model.core.algebra import Expr
from stlemq_model.formulations.pyomo.machine import Machine
from stlemq_model.formulations.pyomo.values import free_variables
from stlemq_model.solvers_cfg.engines.nlp import Numbers
from stlemq_model.solvers_cfg.plugin.compiler.translation import Translation

# The roles of a subproblem's variables, in the order of every array over them.
RATE, THRESHOLD, SAFETY_STOCK, SHARE, BINARY = range(5)
ABSENT = -1  # in place of the column of a variable that is not the subproblem's to move


class Subproblem(NamedTuple):
    """A machine, or several that share one policy."""

    machines: list[Machine]
    demands: list[Expr]  # of each machine, in the solver's variables
    variables: list[Any]  # for each role: the variable, even if it is fixed, or None
    columns: list[int]  # for each role

    def unit(self, role: int) -> float:
        """What 1 of the role's variable is in the plant's units."""
        variable = self.variables[role]
        return 1.0 if variable is None else self.machines[0].unit(variable)


def find_subproblems(
    machines: Sequence[Machine], translation: Translation, numbers: Numbers
) -> list[Subproblem]:
    """No column belongs to two subproblems. Fixed variables belong to none."""
    movable = (numbers.lbx < numbers.ubx) & ~translation.discrete
    unclaimed = {id(v): i for i, v in enumerate(translation.parsed.variables) if movable[i]}
    groups = _by_policy(machines)
    policies = [group[0].decisions() for group in groups]
    demands = _demands(groups, translation)
    in_policies = Counter(id(variable) for policy in policies for variable in policy)
    shares = _shares(demands, allowed=unclaimed.keys() - in_policies.keys())

    subproblems = []
    for group, policy, demand, share in zip(groups, policies, demands, shares, strict=True):
        if in_policies[id(policy.safety_stock)] > 1:  # one level for several policies
            policy = policy._replace(safety_stock=None)
        variables = [*policy, share, None]
        columns = [unclaimed.pop(id(variable), ABSENT) for variable in variables]
        if max(columns) != ABSENT:
            subproblems.append(Subproblem(group, demand, variables, columns))
    _assign_binaries(subproblems, translation)
    return subproblems


def _by_policy(machines: Sequence[Machine]) -> list[list[Machine]]:
    """The machines, in groups that have the same variables for their policy."""
    groups = defaultdict(list)
    for machine in machines:
        groups[tuple(map(id, machine.decisions()))].append(machine)
    return list(groups.values())


def _demands(groups: list[list[Machine]], translation: Translation) -> list[list[Expr]]:
    """Each machine's demand, with the solver's own variable for the rest of an order."""
    stand_ins = {id(rest.node): rest.variable for rest in translation.parsed.remainders}

    def demand(machine: Machine) -> Expr:
        return replace_expressions(machine.demand(), stand_ins) if stand_ins else machine.demand()

    return [[demand(machine) for machine in group] for group in groups]


def _shares(demands: list[list[Expr]], allowed: set[int]) -> list[Any]:
    """For each group's demands, the first allowed variable that is in no other's, or None."""
    held = [{id(v): v for demand in own for v in free_variables(demand)} for own in demands]
    uses = Counter(key for variables in held for key in variables)

    def first_own(variables: dict[int, Any]) -> Any:
        return next((v for key, v in variables.items() if uses[key] == 1 and key in allowed), None)

    return [first_own(variables) for variables in held]


def _assign_binaries(subproblems: Sequence[Subproblem], translation: Translation) -> None:
    """Only stlemq.bonmin has free binaries. IPOPT holds each where a restart puts it."""
    bounds = translation.bounds
    is_binary = translation.discrete & (bounds.lower == 0) & (bounds.upper == 1)
    if not is_binary.any():
        return
    owner = {column: i for i, own in enumerate(subproblems) for column in own.columns}
    claims: dict[int, set[int]] = defaultdict(set)  # the subproblems that each binary stands with
    for columns in _columns_by_constraint(translation):
        binaries = [column for column in columns if is_binary[column]]
        owners = {owner.get(column, ABSENT) for column in columns if not is_binary[column]}
        if len(binaries) == len(owners) == 1 and ABSENT not in owners:
            claims[binaries[0]] |= owners
    for column, (first, *others) in claims.items():
        subproblem = subproblems[first]
        if not others and subproblem.columns[BINARY] == ABSENT:
            subproblem.columns[BINARY] = column
            subproblem.variables[BINARY] = translation.parsed.variables[column]


def _columns_by_constraint(translation: Translation) -> Iterable[set[int]]:
    in_row: dict[int, set[int]] = defaultdict(set)
    for batch in translation.batches:
        for row, columns in zip(batch.rows.tolist(), batch.live_columns.tolist(), strict=True):
            in_row[row].update(columns)
    return (columns for row, columns in sorted(in_row.items()) if row > 0)
