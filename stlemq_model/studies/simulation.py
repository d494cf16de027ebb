"""Simulating a policy. Costs are read off the stock path; no formula of the model is used."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from stlemq_model.core.algebra import Array
from stlemq_model.core.box import Policy, checked_policy
from stlemq_model.core.errors import InputError, whole_number
from stlemq_model.core.parameters import life_unit, parameters_of, require_keeping_up
from stlemq_model.core.plant import Plant, require_plant
from stlemq_model.core.results import Record, listing, table

from .costing import amounts, cost_terms
from .estimates import Histogram, Ratio
from .stock_path import CycleLeg, legs, random_draws

CHUNK = 25_000  # cycles held in memory at once
MOST_FAILURES = 200_000_000  # in a run with repeated breakdowns: about half a minute of work
MOST_IN_A_CYCLE = 200_000
FEW = 30  # events, below which a standard error means little
LEVELS = (0.5, 0.9, 0.99, 0.999)


@dataclass(frozen=True)
class Simulation(Record):
    """Simulated long-run figures, under the same names as in an `Evaluation`.

    Attributes:
        standard_error: Of the cost rate.
        standard_errors: Of each figure and each cost term, by name.
        cycle_cost_quantiles: Of one cycle's cost, by level, to 0.1%.
        deepest_backlog_quantiles: Of the deepest backlog in a cycle, by level.
        cycles: How many were simulated.
        failures: How many there were in all of them.
        warnings: Reasons to distrust the standard errors, or the comparison with the model.
    """

    cost_rate: float
    standard_error: float
    cycle_length: float
    failure_probability: float
    mean_stock: float
    mean_backlog: float
    fill_rate: float
    utilization: float
    costs: dict[str, float]
    standard_errors: dict[str, float]
    cycle_cost_quantiles: dict[float, float]
    deepest_backlog_quantiles: dict[float, float]
    cycles: int
    failures: int
    warnings: list[str]

    def __str__(self) -> str:
        figures = [
            (f"  {name}", self.costs[name], error)
            if name in self.costs
            else (name, getattr(self, name), error)
            for name, error in self.standard_errors.items()
        ]
        quantiles = zip(
            LEVELS,
            self.cycle_cost_quantiles.values(),
            self.deepest_backlog_quantiles.values(),
            strict=True,
        )
        return "\n\n".join(
            [
                table([("", "estimate", "standard error"), *figures]),
                table([("quantile", "cycle cost", "deepest backlog"), *quantiles]),
                listing({"cycles": self.cycles, "failures": self.failures}),
            ]
        )


def simulate(
    plant: Plant,
    rate: float,
    threshold: float,
    *,
    safety_stock: float | None = None,
    cycles: int = 100_000,
    seed: int | None = 0,
) -> Simulation:
    """Run the policy for `cycles` cycles. The same seed gives the same result; None a fresh one.

    This follows the plant's `breakdowns` for every pair of distributions.

    Args:
        plant: The machine.
        rate: The production rate P, in pieces per time.
        threshold: The stock threshold S, in pieces.
        safety_stock: The level at which the machine starts again, in pieces. By default it is the
            plant's number.
        cycles: How many cycles to run. The standard errors fall with its square root.
        seed: Of the random numbers.

    Returns:
        The figures of an `Evaluation` with their standard errors, quantiles of a cycle's cost and
        deepest backlog, and `warnings`.

    Raises:
        InputError: If the policy is outside the plant's limits, or with repeated breakdowns the
            machine cannot keep up or fails too often to simulate.

    Example:
        >>> import stlemq_model as emq
        >>> plant = emq.paper.plant(alpha=0.01).replace({"accounting": "balanced"})
        >>> run = emq.simulate(plant, rate=900, threshold=3000, cycles=20_000)
        >>> abs(run.cost_rate - emq.evaluate(plant, 900, 3000).cost_rate) < 3 * run.standard_error
        True
    """
    policy = checked_policy(require_plant(plant), rate, threshold, safety_stock)
    cycles = whole_number("cycles", cycles, 2)
    rng = np.random.default_rng(seed if seed is None else whole_number("seed", seed, 0))
    if plant.breakdowns == "repeated":
        expected = cycles * failures_in_a_cycle(plant, policy)
        if expected > MOST_FAILURES:
            raise _too_much_work(f"{cycles:,} cycles would see about {expected:.1e} failures")

    ratios: dict[str, Ratio] = defaultdict(Ratio)
    cycle_costs, backlogs = Histogram(), Histogram()
    failures = failed = short = 0
    draws = random_draws(plant, rng)
    for done in range(0, cycles, CHUNK):
        count = min(CHUNK, cycles - done)
        tally = _tally(plant, legs(plant, policy, count, draws), count)
        costs = cost_terms(plant, tally, np.ones(count), tally["failures"] == 0)
        total = np.sum(list(costs.values()), axis=0)
        per_time = {"cost_rate": total} | costs
        per_time |= {"mean_stock": tally["stock"], "mean_backlog": tally["backlog"]}
        per_time |= {"fill_rate": tally["time"] - tally["short"], "utilization": tally["running"]}
        for name, amount in per_time.items():
            ratios[name].add(amount, tally["time"])
        ratios["cycle_length"].add(tally["time"], np.ones(count))
        ratios["failure_probability"].add(np.sign(tally["failures"]), np.ones(count))
        cycle_costs.add(total)
        backlogs.add(tally["deepest"])
        failures += int(tally["failures"].sum())
        failed += int(np.count_nonzero(tally["failures"]))
        short += int(np.count_nonzero(tally["deepest"]))

    values, errors = {}, {}
    for name, ratio in ratios.items():
        values[name], errors[name] = ratio.result()
    return Simulation(
        **{name: value for name, value in values.items() if name not in costs},
        standard_error=errors["cost_rate"],
        costs={name: values[name] for name in costs},
        standard_errors=errors,
        cycle_cost_quantiles=cycle_costs.quantiles(LEVELS),
        deepest_backlog_quantiles=backlogs.quantiles(LEVELS),
        cycles=cycles,
        failures=failures,
        warnings=_warnings(plant, failed, short),
    )


def _tally(plant: Plant, path: Iterable[CycleLeg], count: int) -> dict[str, Array]:
    """Times, areas and counts for each cycle, and its deepest backlog."""
    tally: dict[str, Array] = defaultdict(lambda: np.zeros(count))
    for number, (cycles, leg) in enumerate(path):
        if number > 2 * MOST_IN_A_CYCLE:
            raise _too_much_work(f"one cycle had more than {MOST_IN_A_CYCLE:,} failures")
        chosen = cycles if len(cycles) < count else slice(None)
        for name, amount in amounts(plant, leg).items():
            tally[name][chosen] += amount
        if leg.repair:
            tally["deepest"][chosen] = np.maximum(tally["deepest"][chosen], -leg.end)
    return tally


def failures_in_a_cycle(plant: Plant, policy: Policy) -> float:
    """A high guess at their mean with repeated breakdowns, which sets a simulation's work."""
    require_keeping_up(plant)
    p, demand = parameters_of(plant), plant.demand_rate
    climb = policy.threshold - policy.safety_stock
    run = climb / (policy.rate - demand) / life_unit(p, policy.rate)
    chance = plant.failure.partial(0, np.array([run]))[0][0]
    # Each life and repair at max_rate gains so much stock on average.
    loss = demand * p.repair_unit * plant.repair.moment(1)
    gain = (plant.max_rate - demand) * life_unit(p, plant.max_rate) * plant.failure.moment(1) - loss
    return float(chance * (climb + loss) / gain)


def _too_much_work(reason: str) -> InputError:
    return InputError(
        f"the simulation would take too long: {reason}. The machine barely keeps up, or fails very "
        "often at max_rate; simulate fewer cycles or a lower threshold"
    )


def _warnings(plant: Plant, failed: int, short: int) -> list[str]:
    found = []
    if failed < FEW:
        found.append(
            f"Only {failed} cycles had a failure: too few failures for the standard errors to "
            "mean anything. Simulate more cycles."
        )
    elif short < FEW:
        found.append(
            f"Only {short} cycles ran into backlog: too few for the standard errors of the "
            "shortage cost, the backlog and the fill rate to mean anything."
        )
    if plant.accounting == "published":
        found.append(
            "The simulation pays for the units that are really made, so it agrees with "
            "accounting = 'balanced', not with 'published'."
        )
    return found
