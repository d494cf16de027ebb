"""One production cycle: its expected length T, its seven costs V, and the cost rate C = V / T.

This is Eqs. 1-3 of the paper, and the only copy of them. docs/model.md derives the form used here:
a cycle is the path that it would take if repairs took no time, plus what the repairs add. A safety
stock r lifts the whole path, so stock is measured from r, and rises by B = S - r to the threshold.
"""

from typing import NamedTuple

from .algebra import Algebra, Expr
from .integration.repeated.refill import Levels, Refill
from .integration.rules import Integrals
from .parameters import Parameters, guarded, life_unit, load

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

    B: Expr  # the threshold less the safety stock
    K: Expr  # Pmax / (Pmax - D)
    surplus: Expr  # P - D
    headroom: Expr  # Pmax - D
    w: Expr  # log(t0 / failure unit), where t0 = B / (P - D)
    failed: Expr  # F(t0)
    reached: Expr  # E[stock at failure; failure] / B
    missing: Expr  # E[B - stock when the run ends] / B
    kept_square: Expr  # E[(stock when the run ends / B)^2]


class _Repairs(NamedTuple):
    """Expected sums over a cycle's repairs, with stock as the repair units that it lasts."""

    count: Expr
    heights: Expr  # the levels at which their dips start, over B
    depth: Expr  # a mean and not a sum: what one repair adds to the squared depth of its dip
    square: Expr  # what they all add to the squared backlog
    reach: Expr  # the stock lost below 0


class _Breakdowns(NamedTuple):
    """What breakdowns add to a cycle, in expectation."""

    count: Expr
    downtime: Expr
    stock_area: Expr
    backlog_area: Expr
    backlog_time: Expr
    misprint: Expr = 0.0  # the paper's printed refill less the true one, in stock


class _Totals(NamedTuple):
    """What one cycle comes to, in expectation."""

    length: Expr
    cost: Expr
    costs: list[Expr]  # in the order of COST_TERMS
    failed: Expr
    stock_area: Expr
    breakdowns: _Breakdowns
    run_time: Expr  # at P
    flat_out: Expr  # time at Pmax
    made: tuple[Expr, Expr]  # in those two


def cycle(
    ops: Algebra, rule: Integrals, p: Parameters, rate: Expr, threshold: Expr
) -> tuple[Figures, dict[str, Expr]]:
    """The figures of a policy, and each cost term per unit time."""
    totals = _totals(ops, rule, p, rate, threshold, service=True)
    length = totals.length
    figures = Figures(
        cost_rate=totals.cost / length,
        cycle_length=length,
        cycle_cost=totals.cost,
        failure_probability=totals.failed,
        mean_stock=totals.stock_area / length,
        mean_backlog=totals.breakdowns.backlog_area / length,
        fill_rate=1 - totals.breakdowns.backlog_time / length,
        utilization=(totals.run_time + totals.flat_out) / length,
        units_made=totals.made[0] + totals.made[1],
    )
    terms = zip(COST_TERMS, totals.costs, strict=True)
    return figures, {name: cost / length for name, cost in terms}


def cost_rate_alone(
    ops: Algebra, rule: Integrals, p: Parameters, rate: Expr, threshold: Expr
) -> Expr:
    """The first figure of `cycle`, without the work that only the others need."""
    totals = _totals(ops, rule, p, rate, threshold, service=False)
    return totals.cost / totals.length


def _totals(
    ops: Algebra, rule: Integrals, p: Parameters, rate: Expr, threshold: Expr, service: bool
) -> _Totals:
    """Without `service`, the time in backlog is meaningless."""
    share, reserve = ops.share, p.safety_stock if rule.safety else 0
    surplus = ops.gap(rate, p.demand_rate, p.tiny_rate)
    B = ops.gap(threshold, reserve, p.tiny_stock)
    headroom = ops.positive(p.max_rate - p.demand_rate, p.tiny_rate)
    p = guarded(ops, p)
    D, P, Pmax = p.demand_rate, share(p.demand_rate + surplus), p.max_rate
    K, t0 = share(Pmax / headroom), share(B / surplus)

    # Every node of the rule uses w, so it is written as briefly as it can be.
    w = share(ops.log(B / surplus / life_unit(p, ops.positive(rate, p.tiny_rate))))
    failed, survived, kept, kept_square = rule.run(ops, w)
    missing = 1 - kept
    run_time, refill = share(t0 * kept), share(B * missing)
    run = _Run(B, K, surplus, headroom, w, failed, share(kept - survived), missing, kept_square)
    if rule.repeated and not rule.refill:  # two exponential times need no fit
        extra = _memoryless(ops, rule, p, run)
    else:
        extra = _breakdowns(ops, rule, p, run, service)

    flat_out = share((refill + D * extra.downtime) / headroom)  # time spent at Pmax
    length = ops.collect(run_time + extra.downtime + flat_out + B / D)
    plain_area = B / 2 * (t0 * kept_square + B * (1 - kept_square) / headroom + B / D)
    stock_area = share(plain_area + extra.stock_area + (reserve * length if rule.safety else 0))
    made = P * run_time, share(Pmax * flat_out + K * extra.misprint)
    per_cycle = (
        p.setup,
        p.holding * stock_area,
        p.shortage * extra.backlog_area,
        p.repair * extra.downtime,
        p.resumption * extra.count,
        p.maintenance * survived,
        made[0] * unit_cost(p, P) + made[1] * unit_cost(p, Pmax),
    )
    costs = [share(term) for term in per_cycle]
    total = ops.collect(sum(costs))
    return _Totals(length, total, costs, failed, stock_area, extra, run_time, flat_out, made)


def unit_cost(p: Parameters, rate: Expr) -> Expr:
    """What one unit costs to make at this rate."""
    return p.base + p.linear * rate + p.inverse / rate


def backlog_unit(p: Parameters, K: Expr) -> Expr:
    """The backlog area of a repair that outlasts the stock by one repair unit."""
    return p.demand_rate * K * p.repair_unit**2 / 2


def _breakdowns(
    ops: Algebra, rule: Integrals, p: Parameters, run: _Run, service: bool
) -> _Breakdowns:
    """What the first repair adds (the paper's assumption A4), and with a `refill` the rest."""
    D, B, K, unit, failed = p.demand_rate, run.B, run.K, p.repair_unit, run.failed
    mean, mean_square = rule.repair_moments
    cover = ops.share(B / (D * unit))  # how long the stock B lasts, in repair units
    reserve = ops.share(p.safety_stock / (D * unit)) if rule.safety else None
    short = rule.shortfall(ops, run.w, ops.share(ops.log(cover)), reserve, service)
    repairs = _Repairs(failed, run.reached, mean_square, short.square, short.mean)
    if rule.refill:
        outages = ops.share(cover / mean)
        machine_load = ops.share(load(p, run.headroom, rule.refill.mean_life, mean))
        in_outages = None if reserve is None else ops.share(reserve / mean)
        at = Levels(run.w, ops.share(ops.log(outages)), in_outages)
        later = rule.refill(ops, rule.life, at, machine_load, service)
        repairs = _with_later_repairs(ops, repairs, later, run, outages, mean)

    misprint = 0.0
    if rule.published:
        # Where stock outlasts the repair, the paper prints S - (t + l) D for S - (P - D) t + l D.
        t = D / run.surplus * (cover * run.reached - short.cover)
        repair_time = mean * failed - short.mean - short.cover
        misprint = unit * ((run.surplus - D) * t - 2 * D * repair_time)
    area = ops.share(backlog_unit(p, K))
    net_stock = 2 * mean * cover * repairs.heights - repairs.depth * repairs.count
    return _Breakdowns(
        count=repairs.count,
        downtime=ops.share(unit * mean * repairs.count),
        stock_area=area * (net_stock + repairs.square),
        backlog_area=ops.share(area * repairs.square),
        backlog_time=K * unit * repairs.reach,
        misprint=misprint,
    )


def _with_later_repairs(
    ops: Algebra, first: _Repairs, later: Refill, run: _Run, outages: Expr, mean: Expr
) -> _Repairs:
    """Every run at Pmax may fail again, so stock dips again and again on its way up.

    `later` measures stock in mean outages: the stock that demand takes in a mean repair. B is
    `outages` of them, and `mean` is the mean repair time in repair units.
    """
    failed, steady = run.failed, ops.share(later.frequency * outages)
    early, early_mean = ops.large(later.early), ops.large(later.early_mean)
    dips = failed + steady * run.missing + early
    heights = first.heights + steady * (1 - run.kept_square) / 2 + early - early_mean
    count, to_square = ops.share(later.size * dips), 2 * mean**2
    square = first.square + to_square * ops.large(later.area)
    depth = later.depth
    if later.overrun is not None:
        depth, square = depth + later.overrun, square + to_square * later.overrun * count
    return _Repairs(
        count=count,
        heights=later.size * heights,
        depth=to_square * depth,
        square=ops.share(square),
        reach=first.reach + mean * later.reach,
    )


def _memoryless(ops: Algebra, rule: Integrals, p: Parameters, run: _Run) -> _Breakdowns:
    """Repeated breakdowns in closed form, for exponential failure and repair times."""
    D, B, unit = p.demand_rate, run.B, p.repair_unit
    hazard = ops.share(1 / (life_unit(p, p.max_rate) * run.headroom))  # per unit of stock gained
    slack = ops.positive(1 - hazard * D * unit, 1e-15)  # positive if the machine keeps up
    theta = ops.share(slack / (D * unit))
    count = ops.share((run.failed + hazard * B * run.missing) / slack)
    first, later, decay = (ops.share(x) for x in (ops.exp(run.w), hazard * B, theta * B))
    reach, area = rule.dips(ops, first, later, decay)
    pace = run.K / D  # the time to cross one unit of stock down and up again
    backlog_time, stock_area = ops.share(pace * reach / theta), pace * B**2 * area
    if rule.safety:  # the backlog falls off as exp(-theta r), and the net stock stays as it is
        depth = ops.share(theta * p.safety_stock)
        stock_area -= backlog_time / theta * depth * ops.phi(1, depth)
        backlog_time = ops.share(backlog_time * ops.exp(-depth))
    return _Breakdowns(
        count=count,
        downtime=ops.share(unit * count),
        stock_area=stock_area,
        backlog_area=ops.share(backlog_time / theta),
        backlog_time=backlog_time,
    )
