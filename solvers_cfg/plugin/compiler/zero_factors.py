"""Simplifying a term where its present numbers make a part of it irrelevant.

With `on` fixed at 0, `sqrt(on * x)` is the constant 0, but the chain rule gives it the slope
0 * inf. And `on * log(on)` is 0 * -inf. So such parts are taken out before a term is evaluated or
differentiated, as Pyomo's NL writer does.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from stlemq_model.core.algebra import Array

from .instructions import NUMPY, Instruction, Instructions, apply


class Simplification(IntEnum):
    """What an instruction becomes."""

    UNCHANGED = 0
    ZERO = 1  # 0 * x, or 0 / x
    ONE = 2  # x ** 0
    BASE = 3  # x ** 1
    THEN = 4
    ELSE = 5


Pattern = tuple[tuple[int, Simplification], ...]  # the position of each instruction that changes
# An instruction's value in each term, as far as the numbers decide it. It is NaN in a term where it
# depends on a variable, and None if it does so in all terms.
Known = Array | None

_NUMBER = {Simplification.ZERO: 0.0, Simplification.ONE: 1.0}
_OPERAND = {Simplification.BASE: 0, Simplification.THEN: 1, Simplification.ELSE: 2}


def patterns(instructions: Instructions, constants: Array, parameters: Array) -> list[Pattern]:
    """The simplifications of each of many terms, whose numbers are the rows of the two arrays."""
    leaves = {"constant": constants.T, "parameter": parameters.T}
    known: list[Known] = []
    found: list[list[tuple[int, Simplification]]] = [[] for _ in constants]
    for position, instruction in enumerate(instructions):
        if instruction.operation in leaves:
            known.append(leaves[instruction.operation][instruction.detail])
            continue
        value, changes = _fold(instruction, [known[k] for k in instruction.operands])
        known.append(value)
        for term, change in changes.items():
            found[term].append((position, change))
    return [tuple(pattern) for pattern in found]


def _fold(instruction: Instruction, args: list[Known]) -> tuple[Known, dict[int, Simplification]]:
    """An instruction's known value, and the terms in which it is simplified, by their number."""
    allowed = _allowed(instruction.operation, args)
    if allowed is None and (not args or any(arg is None for arg in args)):
        return None, {}
    filled = np.broadcast_arrays(*(np.nan if arg is None else arg for arg in args))
    with np.errstate(all="ignore"):
        value = np.where(np.isnan(filled).any(axis=0), np.nan, apply(instruction, filled, NUMPY))
    if allowed is None:
        return value, {}
    # Where plain arithmetic gives a number, the term can keep the instructions of its fellows.
    terms = np.flatnonzero(np.isnan(value) & (allowed != Simplification.UNCHANGED))
    changes = {term: Simplification(allowed[term]) for term in terms.tolist()}
    for term, change in changes.items():
        value[term] = _NUMBER[change] if change in _NUMBER else filled[_OPERAND[change]][term]
    return value, changes


def _allowed(operation: str, args: list[Known]) -> Any:
    """For each term the `Simplification` that the known arguments allow, or None if no term has."""
    if operation == "if" and args[0] is not None:
        branch = np.where(args[0] != 0, Simplification.THEN, Simplification.ELSE)
        return np.where(np.isnan(args[0]), Simplification.UNCHANGED, branch)
    if operation == "power" and args[1] is not None:
        allowed = np.where(args[1] == 0, Simplification.ONE, Simplification.UNCHANGED)
        allowed[args[1] == 1] = Simplification.BASE
        return allowed if allowed.any() else None
    if operation in ("product", "divide"):
        factors = args if operation == "product" else args[:1]
        zeros = [factor == 0 for factor in factors if factor is not None and not factor.all()]
        return np.any(zeros, axis=0) * int(Simplification.ZERO) if zeros else None
    return None


def simplified(instructions: Instructions, pattern: Pattern) -> Instructions:
    """The instructions with these simplifications made, less those that are then not needed."""
    if not pattern:
        return instructions
    changed = list(instructions)
    for position, change in pattern:
        if change in _NUMBER:
            changed[position] = Instruction("number", detail=_NUMBER[change])
        else:
            kept = instructions[position].operands[_OPERAND[change]]
            changed[position] = Instruction("same", (kept,))
    return _without_unused(changed)


def _without_unused(instructions: list[Instruction]) -> Instructions:
    needed = {len(instructions) - 1}
    for position in reversed(range(len(instructions))):
        if position in needed:
            needed.update(instructions[position].operands)
    moved_to = {old: new for new, old in enumerate(sorted(needed))}
    kept = (instructions[old] for old in moved_to)
    return tuple(
        instruction._replace(operands=tuple(moved_to[k] for k in instruction.operands))
        for instruction in kept
    )
