"""A tape as a list of instructions, and running those on CasADi symbols or NumPy arrays."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from stlemq_model.core.algebra import Expr
from stlemq_model.core.errors import InputError

from .tape import LEAVES, Code

Operations = Mapping[str, Callable[..., Expr]]
Leaves = Mapping[str, Sequence[Expr]]


class Instruction(NamedTuple):
    """An operation on the results of earlier instructions. The last one gives the term's value."""

    operation: str
    operands: tuple[int, ...] = ()
    detail: Any = None  # which leaf of its kind, a "number", or which comparisons are strict


Instructions = tuple[Instruction, ...]

_COMMON: Operations = {"negate": lambda arg: -arg, "same": lambda arg: arg}
_PLAIN = ("exp", "log", "sqrt", "ceil", "floor")
_ANGULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
NUMPY: Operations = {
    **_COMMON,
    "sum": lambda *args: reduce(operator.add, args) if args else 0.0,
    "product": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    **{name: getattr(np, name) for name in _PLAIN + _ANGULAR},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _ANGULAR},
    "log10": np.log10,
    "abs": np.abs,
    "if": np.where,
    # Truth values are numbers, so that they can be added.
    "equal": lambda a, b: 1.0 * (a == b),
    "unequal": lambda a, b: 1.0 * (a != b),
    "and": lambda *args: 1.0 * reduce(np.logical_and, args, np.True_),
    "or": lambda *args: 1.0 * reduce(np.logical_or, args, np.False_),
    "not": lambda arg: 1.0 * np.logical_not(arg),
    "max": lambda *args: reduce(np.fmax, args),
    "min": lambda *args: reduce(np.fmin, args),
}


def casadi_operations(kind: Any) -> Operations:
    """For ca.SX or ca.MX. Their operators search many overloads, and take seven times as long."""
    add, unary = partial(kind.binary, ca.OP_ADD), _PLAIN + _ANGULAR
    return {
        **_COMMON,
        "sum": lambda *args: reduce(add, args) if args else kind(0),
        "product": partial(kind.binary, ca.OP_MUL),
        "divide": partial(kind.binary, ca.OP_DIV),
        "power": partial(kind.binary, ca.OP_POW),
        **{name: partial(kind.unary, getattr(ca, f"OP_{name.upper()}")) for name in unary},
        **{f"a{name}": getattr(ca, f"a{name}") for name in _ANGULAR},
        "log10": ca.log10,
        "abs": ca.fabs,
        "if": ca.if_else,
        "equal": ca.eq,
        "unequal": ca.ne,
        "and": lambda *args: reduce(ca.logic_and, args),
        "or": lambda *args: reduce(ca.logic_or, args),
        "not": ca.logic_not,
        "max": lambda *args: reduce(ca.fmax, args),
        "min": lambda *args: reduce(ca.fmin, args),
    }


class _Open(NamedTuple):
    """An operation whose arguments are still being read."""

    position: int
    name: Any
    arity: int
    operands: list[int]


def instructions_of(code: Code) -> Instructions:
    """A tape's instructions, each after those that it needs."""
    instructions: list[Instruction] = []
    index_at: dict[int, int] = {}  # for each position in the tape
    leaves = dict.fromkeys(LEAVES, 0)
    waiting: list[_Open] = []

    def finish(position: int, index: int) -> None:
        index_at[position] = index
        if waiting:
            waiting[-1].operands.append(index)

    for position, entry in enumerate(code):
        if isinstance(entry, int):
            finish(position, index_at[entry])
        elif isinstance(entry, str) and entry in leaves:
            instructions.append(Instruction(entry, detail=leaves[entry]))
            leaves[entry] += 1
            finish(position, len(instructions) - 1)
        else:
            name, count = entry if isinstance(entry, tuple) else (entry, 2)
            waiting.append(_Open(position, name, count, []))
        while waiting and len(waiting[-1].operands) == waiting[-1].arity:
            done = waiting.pop()
            instructions.append(_operation(done.name, tuple(reversed(done.operands))))
            finish(done.position, len(instructions) - 1)
    return tuple(instructions)


def _operation(name: Any, operands: tuple[int, ...]) -> Instruction:
    if not isinstance(name, str):  # a chain of comparisons stands as whether each is strict
        return Instruction("order", operands, name if isinstance(name, tuple) else (name,))
    if name not in NUMPY:
        raise InputError(f"this solver cannot take the function {name!r}")
    return Instruction(name, operands)


def apply(instruction: Instruction, args: Sequence[Expr], operations: Operations) -> Expr:
    """The result of an instruction that is no leaf."""
    if instruction.operation != "order":
        return operations[instruction.operation](*args)
    tests = [
        left < right if strict else left <= right
        for left, right, strict in zip(args, args[1:], instruction.detail, strict=False)
    ]
    return operations["and"](*tests)


def run(
    instructions: Instructions, leaves: Leaves, operations: Operations, number: Callable[..., Expr]
) -> Expr:
    """The term's value. `number` makes a float fit for `operations`."""
    last_use = {
        operand: i for i, instruction in enumerate(instructions) for operand in instruction.operands
    }
    values: list[Expr] = []
    for i, instruction in enumerate(instructions):
        if instruction.operation in leaves:
            values.append(leaves[instruction.operation][instruction.detail])
        elif instruction.operation == "number":
            values.append(number(instruction.detail))
        else:
            values.append(apply(instruction, [values[k] for k in instruction.operands], operations))
            for k in instruction.operands:
                if last_use[k] == i:  # arrays that are let go keep the rest in the cache
                    values[k] = None
    return values[-1]


def leaves_used(instructions: Instructions, kind: str) -> list[int]:
    """Which of the tape's leaves of one kind the instructions read."""
    return [instruction.detail for instruction in instructions if instruction.operation == kind]
