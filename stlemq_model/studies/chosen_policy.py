"""The policy to study: what the user gave of it, and the best for the rest."""

from stlemq_model.core.box import Policy, checked_policy, checked_safety_stock
from stlemq_model.core.errors import InputError
from stlemq_model.core.plant import FREE, Plant


def complete_policy(
    plant: Plant, rate: float | None, threshold: float | None, safety_stock: float | None
) -> tuple[Policy, list[str]]:
    """The whole policy, and the warnings of the solve if it took one."""
    open_safety_stock = safety_stock is None and plant.safety_stock == FREE
    if rate is not None and threshold is not None and not open_safety_stock:
        return checked_policy(plant, rate, threshold, safety_stock), []

    from .solving import solve  # slow to load, and a given policy does without it

    if safety_stock is not None:
        plant = plant.replace({"safety_stock": checked_safety_stock(plant, safety_stock)})
    try:
        best = solve(plant, rate=rate, threshold=threshold)
    except InputError as error:
        third = " and --safety-stock" if open_safety_stock else ""
        raise InputError(
            f"without --rate and --threshold{third} it must solve first: {error}"
        ) from None
    at = best.evaluation
    return Policy(best.rate, best.threshold, at.safety_stock if at else 0.0), best.warnings
