"""The policy to study: what the user gave of it, and the best for the rest."""

from stlemq_model.core.box import Policy, checked_policy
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

    try:
        best = solve(plant, rate=rate, threshold=threshold, safety_stock=safety_stock)
    except InputError as error:
        raise InputError(f"without a whole policy it must solve first: {error}") from None
    return best.policy, best.warnings
