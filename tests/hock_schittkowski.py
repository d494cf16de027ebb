"""Test problems from Hock and Schittkowski (1981), Test Examples for Nonlinear Programming Codes.

Each is (start, bounds, a function from the variables to the objective and constraints, optimum).
"""

import math

from pyomo.environ import log, sin

FREE = (None, None)


def hs35(a, b, c):
    f = 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c
    return f, a + b + 2 * c <= 3


def hs43(a, b, c, d):
    return (
        a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        a**2 + b**2 + c**2 + d**2 + a - b + c - d <= 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d <= 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d <= 5,
    )


def hs65(a, b, c):
    return (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, a**2 + b**2 + c**2 <= 48


def hs71(a, b, c, d):
    return a * d * (a + b + c) + c, a * b * c * d >= 25, a**2 + b**2 + c**2 + d**2 == 40


def hs100(a, b, c, d, e, f, g):
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return (
        first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e <= 127,
        7 * a + 3 * b + 10 * c**2 + d - e <= 282,
        23 * a + b**2 + 6 * f**2 - 8 * g <= 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g <= 0,
    )


PROBLEMS = {
    1: ((-2, 1), [FREE, (-1.5, None)], lambda a, b: [100 * (b - a**2) ** 2 + (1 - a) ** 2], 0),
    4: ((1.125, 0.125), [(1, None), (0, None)], lambda a, b: [(a + 1) ** 3 / 3 + b], 8 / 3),
    5: (
        (0, 0),
        [(-1.5, 4), (-3, 3)],
        lambda a, b: [sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1],
        -math.sqrt(3) / 2 - math.pi / 3,
    ),
    6: ((-1.2, 1), [FREE] * 2, lambda a, b: [(1 - a) ** 2, 10 * (b - a**2) == 0], 0),
    7: (
        (2, 2),
        [FREE] * 2,
        lambda a, b: [log(1 + a**2) - b, (1 + a**2) ** 2 + b**2 == 4],
        -math.sqrt(3),
    ),
    10: ((-10, 10), [FREE] * 2, lambda a, b: [a - b, 3 * a**2 - 2 * a * b + b**2 <= 1], -1),
    14: (
        (2, 2),
        [FREE] * 2,
        lambda a, b: [(a - 2) ** 2 + (b - 1) ** 2, a**2 / 4 + b**2 <= 1, a - 2 * b == -1],
        9 - 2.875 * math.sqrt(7),
    ),
    21: (
        (-1, -1),
        [(2, 50), (-50, 50)],
        lambda a, b: [a**2 / 100 + b**2 - 100, 10 * a - b >= 10],
        -99.96,
    ),
    35: ((0.5, 0.5, 0.5), [(0, None)] * 3, hs35, 1 / 9),
    43: ((0, 0, 0, 0), [FREE] * 4, hs43, -44),
    65: ((-5, 5, 0), [(-4.5, 4.5), (-4.5, 4.5), (-5, 5)], hs65, 0.9535288567),
    71: ((1, 5, 5, 1), [(1, 5)] * 4, hs71, 17.0140173),
    100: ((1, 2, 0, 4, 0, 1, 1), [FREE] * 7, hs100, 680.6300573),
}
