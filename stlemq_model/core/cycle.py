"""One production cycle: its expected length T, its seven costs V, and the cost rate C = V / T.

This is Eqs. 1-3 of the paper, and the only copy of them. docs/model.md derives the form used here:
a cycle is a plain triangle-and-refill path, plus what its breakdowns add.
"""

from typing import NamedTuple

from .algebra import Algebra, Expr
from .integration.rules import Integrals
from .parameters import Parameters, guarded, life_unit

COST_TERMS = ("setup", "holding", "shortage", "repair", "resumption", "maintenance", "production")


class Figures(NamedTuple):
    """Long-run figures of a policy. `Evaluation` says what each means."""

    cost_rate: Expr
    cycle_length: Expr
    cycle_cost: Expr
    failure_probability: Expr
    mean_stock: Expr
    mean_backlog: Expr
    fill_rate: Expr
    utilization: Expr
    units_made: Expr


class _Run(NamedTuple):
    """The run at the chosen rate, which ends at the threshold or at the first failure."""

    S: Expr
    K: Expr  # Pmax / (Pmax - D)
    surplus: Expr  # P - D
    headroom: Expr  # Pmax - D
    w: Expr  # log(t0 / failure unit), where t0 = S / (P - D)
    failed: Expr  # F(t0)
    reached: Expr  # E[stock at failure; failure] / S
    refill: Expr  # E[S - stock when the run ends]


class _Breakdowns(NamedTuple):
    """What breakdowns add to a cycle, in expectation."""

    count: Expr
    downtime: Expr
    stock_area: Expr
    backlog_area: Expr
    backlog_time: Expr
    misprint: Expr = 0.0  # the paper's printed refill less the true one, in stock


def cycle(
    ops: Algebra, rule: Integrals, p: Parameters, rate: Expr, threshold: Expr, service: bool = True
) -> tuple[Figures, dict[str, Expr]]:
    """The figures of a policy, and each cost term per unit time.

    `service=False` saves work where only costs are wanted, and leaves `fill_rate` meaningless.
    """
    share = ops.share
    surplus, S = ops.gap(rate, p.demand_rate, p.tiny_rate), ops.gap(threshold, 0, p.tiny_stock)
    headroom = ops.positive(p.max_rate - p.demand_rate, p.tiny_rate)
    p = guarded(ops, p)
    D, P, Pmax = p.demand_rate, share(p.demand_rate + surplus), p.max_rate
    K, t0 = share(Pmax / headroom), share(S / surplus)

    # Every node of the rule uses w, so it is written as briefly as it can be.
    w = share(ops.log(S / surplus / life_unit(p, ops.positive(rate, p.tiny_rate))))
    failed, survived, kept, kept_square = rule.run(ops, w)
    run_time, refill = share(t0 * kept), share(S * (1 - kept))
    run = _Run(S, K, surplus, headroom, w, failed, share(kept - survived), refill)
    extra = _repeated(ops, rule, p, run) if rule.repeated else _single(ops, rule, p, run, service)

    flat_out = share((refill + D * extra.downtime) / headroom)  # time spent at Pmax
    length = ops.collect(run_time + extra.downtime + flat_out + S / D)
    stock_area = share(
        S / 2 * (t0 * kept_square + S * (1 - kept_square) / headroom + S / D) + extra.stock_area
    )
    made_flat_out = share(Pmax * flat_out + K * extra.misprint)
    per_cycle = (
        p.setup,
        p.holding * stock_area,
        p.shortage * extra.backlog_area,
        p.repair * extra.downtime,
        p.resumption * extra.count,
        p.maintenance * survived,
        P * run_time * unit_cost(p, P) + made_flat_out * unit_cost(p, Pmax),
    )
    costs = [share(term) for term in per_cycle]
    total = ops.collect(sum(costs))
    figures = Figures(
        cost_rate=total / length,
        cycle_length=length,
        cycle_cost=total,
        failure_probability=failed,
        mean_stock=stock_area / length,
        mean_backlog=extra.backlog_area / length,
        fill_rate=1 - extra.backlog_time / length,
        utilization=(run_time + flat_out) / length,
        units_made=P * run_time + made_flat_out,
    )
    return figures, {name: cost / length for name, cost in zip(COST_TERMS, costs, strict=True)}


def unit_cost(p: Parameters, rate: Expr) -> Expr:
    """What one unit costs to make at this rate."""
    return p.base + p.linear * rate + p.inverse / rate


def backlog_unit(p: Parameters, K: Expr) -> Expr:
    """The backlog area of a repair that outlasts the stock by one repair unit."""
    return p.demand_rate * K * p.repair_unit**2 / 2


def _single(ops: Algebra, rule: Integrals, p: Parameters, run: _Run, service: bool) -> _Breakdowns:
    """The paper's assumption A4: the refill at Pmax never fails."""
    D, S, K, unit, failed = p.demand_rate, run.S, run.K, p.repair_unit, run.failed
    mean, mean_square = rule.repair_moments
    cover = ops.share(S / (D * unit))  # how long a full stock lasts, in repair units
    short = rule.shortfall(ops, run.w, ops.share(ops.log(cover)), service)
    area = ops.share(backlog_unit(p, K))
    misprint = 0.0
    if rule.published:
        # Where stock outlasts the repair, the paper prints S - (t + l) D for S - (P - D) t + l D.
        t = D / run.surplus * (cover * run.reached - short.cover)
        repair_time = mean * failed - short.mean - short.cover
        misprint = unit * ((run.surplus - D) * t - 2 * D * repair_time)
    return _Breakdowns(
        count=failed,
        downtime=ops.share(unit * mean * failed),
        stock_area=area * (2 * mean * cover * run.reached - mean_square * failed + short.square),
        backlog_area=ops.share(area * short.square),
        backlog_time=K * unit * short.mean,
        misprint=misprint,
    )


def _repeated(ops: Algebra, rule: Integrals, p: Parameters, run: _Run) -> _Breakdowns:
    """Every run at Pmax may fail again. Failure and repair times are exponential."""
    D, S, unit = p.demand_rate, run.S, p.repair_unit
    hazard = ops.share(1 / (life_unit(p, p.max_rate) * run.headroom))  # per unit of stock gained
    slack = ops.positive(1 - hazard * D * unit, 1e-15)  # positive if the machine keeps up
    theta = ops.share(slack / (D * unit))
    count = ops.share((run.failed + hazard * run.refill) / slack)
    first, later, decay = (ops.share(x) for x in (ops.exp(run.w), hazard * S, theta * S))
    reach, area = rule.dips(ops, first, later, decay)
    pace = run.K / D  # the time to cross one unit of stock down and up again
    backlog_time = ops.share(pace * reach / theta)
    return _Breakdowns(
        count=count,
        downtime=ops.share(unit * count),
        stock_area=pace * S**2 * area,
        backlog_area=ops.share(backlog_time / theta),
        backlog_time=backlog_time,
    )
