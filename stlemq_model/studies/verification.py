"""A policy's promised cost and fill rate, set beside a simulation with repeated breakdowns."""

from dataclasses import dataclass, field

from stlemq_model.core.assumptions import differ_materially
from stlemq_model.core.box import Policy
from stlemq_model.core.errors import InputError
from stlemq_model.core.evaluation import Evaluation
from stlemq_model.core.plant import Plant
from stlemq_model.core.results import Record, table

from .simulation import MOST_FAILURES, failures_in_a_cycle, simulate

USUAL_CYCLES = 100_000
CHANCE = 4  # standard errors that a simulated figure may be off by luck


@dataclass(frozen=True)
class Verification(Record):
    """The simulated figures are None if the policy could not be simulated."""

    model_cost_rate: float
    model_fill_rate: float
    simulated_cost_rate: float | None = None
    standard_error: float | None = None  # of the simulated cost rate
    simulated_fill_rate: float | None = None
    fill_rate_standard_error: float | None = None
    cycles: int = 0
    confirmed: bool = False  # each figure agrees, to within chance or too closely to matter
    warnings: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        if not self.cycles:
            return "The policy could not be simulated with repeated breakdowns."
        cost = self.model_cost_rate, self.simulated_cost_rate, self.standard_error
        fill = self.model_fill_rate, self.simulated_fill_rate, self.fill_rate_standard_error
        header = "", "model", "simulated", "standard error"
        rows = [header, ("Cost rate", *cost), ("Fill rate", *fill)]
        verdict = "confirms" if self.confirmed else "does not confirm"
        return (
            f"Simulated with repeated breakdowns, over {self.cycles:,} cycles:\n{table(rows)}\n"
            f"The simulation {verdict} the model's figures.\n"
            "This checks the arithmetic, not whether the plant's distributions fit the machine.\n"
            "To test the policy against a log of real stops, run 'stlemq backtest'."
        )


def verify(plant: Plant, at: Evaluation, cycles: int | None, seed: int) -> Verification:
    """Without `cycles`, a machine that fails very often is simulated for fewer than usual."""
    real = plant.replace({"breakdowns": "repeated", "accounting": "balanced"})
    policy = Policy(at.rate, at.threshold, at.safety_stock)
    try:
        if cycles is None:
            affordable = MOST_FAILURES / 4 / (1 + failures_in_a_cycle(real, policy))
            cycles = max(100, min(USUAL_CYCLES, int(affordable)))
        run = simulate(real, **policy._asdict(), cycles=cycles, seed=seed)
    except InputError as error:
        warning = f"The policy could not be verified: {error}"
        return Verification(at.cost_rate, at.fill_rate, warnings=[warning])

    cost_error, fill_error = run.standard_error, run.standard_errors["fill_rate"]
    plausible = (
        _nearest(at.cost_rate, run.cost_rate, CHANCE * cost_error),
        _nearest(at.fill_rate, run.fill_rate, CHANCE * fill_error),
    )
    confirmed = not differ_materially(plant, (at.cost_rate, at.fill_rate), plausible)
    warnings = list(run.warnings)
    if not confirmed and plant.breakdowns == "repeated":
        warnings.append(
            "The simulation does not confirm the model. Where repairs have a long tail, the rare "
            "ones that cost most need many cycles to show: simulate more."
        )
    simulated = run.cost_rate, cost_error, run.fill_rate, fill_error
    return Verification(at.cost_rate, at.fill_rate, *simulated, cycles, confirmed, warnings)


def _nearest(target: float, estimate: float, margin: float) -> float:
    """The value closest to the target within the margin of the estimate."""
    return min(max(target, estimate - margin), estimate + margin)
