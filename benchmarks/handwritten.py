"""The Weibull example as a careful user would write it by hand, with 24 nodes: the baselines."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from common import MU, PMAX, QUIET, SU, D, unit_cost

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
RULE = list(zip(((_NODES + 1) / 2).tolist(), (_WEIGHTS / 2).tolist(), strict=True))


def cost_rate(P, S, holding, exp, name=lambda x: x):
    """Published accounting. The rule is in y = (λt)² = top * s⁴, cut off by a smooth minimum."""
    a, K = PMAX - D, PMAX / (PMAX - D)
    lam, t0 = name(P**0.5), name(S / (P - D))
    end, decay = name((lam * t0) ** 2), name(MU * (P - D) / D / lam)

    top = name((end**-16 + 36.0**-16) ** (-1 / 16))
    root = name(top**0.5)
    masses = [(name(4 * w * s**3 * exp(-(s**4) * top)), s**2) for s, w in RULE]
    t1 = name(top * root / lam * sum(x * mass for mass, x in masses))
    t2 = name((top / lam) ** 2 * sum(x**2 * mass for mass, x in masses))
    reach = name(decay * root)
    late = [(name(mass * exp(-x * reach)), x) for mass, x in masses]
    short = name(top * sum(mass for mass, _ in late))
    short_t = name(top * root / lam * sum(x * mass for mass, x in late))
    survives = name(exp(-end))
    failed, slope = name(1 - survives), name((P - D) / D)

    run = name(t1 + survives * t0)
    length = run + failed * (K / MU + K * S / D) - (P - D) * t1 / a + survives * S / D
    area = (P - D) * t2 / 2 + (1 - K) * D * slope**2 * t2 / 2 + failed * K * S**2 / (2 * D)
    area += D * K * (slope * t1 / MU - (failed - short) / MU**2) + survives * P * S * t0 / (2 * D)
    refill = failed * (S - D / MU) - D * t1 + P * short_t + 2 * D / MU * short
    cost = 750 + holding * area + 5 * D * K * short / MU**2 + (500 / MU + 50) * failed
    cost += 20 * survives + P * run * unit_cost(P) + K * unit_cost(PMAX) * refill
    return cost / length


def function():
    x = [ca.SX.sym(name) for name in ("rate", "threshold", "holding")]
    return ca.Function("by_hand", x, [cost_rate(*x, ca.exp)])


def pyomo_through_nl(holdings, storage, path):
    """Plain blocks with named sub-expressions, sent through an NL file into CasADi's IPOPT."""

    def build(block, i):
        block.rate = pyo.Var(bounds=(301, PMAX), initialize=1400)
        block.threshold = pyo.Var(bounds=(1, SU), initialize=2000)
        block.named = pyo.Expression(pyo.Any)
        cost = cost_rate(
            block.rate,
            block.threshold,
            holdings[i],
            pyo.exp,
            lambda x: block.named.add(len(block.named), x),
        )
        block.cost_rate = pyo.Expression(expr=cost)

    m = pyo.ConcreteModel()
    m.line = pyo.Block(range(len(holdings)), rule=build)
    m.store = pyo.Constraint(expr=sum(b.threshold for b in m.line.values()) <= storage)
    m.total = pyo.Objective(expr=sum(b.cost_rate for b in m.line.values()))
    symbols = m.solutions.symbol_map[m.write(str(path))[1]].bySymbol
    nl = ca.NlpBuilder()
    nl.import_nl(str(path))
    nlp = {"x": ca.vertcat(*nl.x), "f": nl.f, "g": ca.vertcat(*nl.g)}
    solver = ca.nlpsol("nl", "ipopt", nlp, QUIET | {"expand": True})
    found = solver(x0=nl.x_init, lbx=nl.x_lb, ubx=nl.x_ub, lbg=nl.g_lb, ubg=nl.g_ub)
    assert solver.stats()["success"]
    for i, value in enumerate(found["x"].nonzeros()):
        symbols[f"v{i}"].set_value(value, skip_validation=True)
    return float(found["f"])
