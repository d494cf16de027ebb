"""The plants of the paper's Section 7."""

from numbers import Real

from stlemq_model.core.errors import InputError, brief
from stlemq_model.core.plant import Plant


def plant(
    alpha: float = 1, beta: float = 0.5, gamma: float = 1, mu: float = 2.5, holding: float = 0.05
) -> Plant:
    """The paper's plant, with published accounting.

    Failures come at the rate λ(P) = alpha * P^beta with Weibull shape gamma, and repairs at the
    rate mu. gamma = 1 is Example 1; gamma = 2 with holding = 0.01 is Example 2 of Tables 2 and 7.

    Args:
        alpha: The failure rate at P = 1, per time.
        beta: The stress exponent.
        gamma: The Weibull shape of the life; 1 is exponential.
        mu: The repair rate, per time: 1 over the mean repair time.
        holding: The cost of holding one piece, per time.

    Returns:
        The plant, with a demand of 300 and a capacity of 2500 pieces per time.

    Raises:
        InputError: If a value is out of its range.

    Example:
        >>> import stlemq_model as emq
        >>> round(emq.solve(emq.paper.plant(gamma=2, holding=0.01)).cost_rate, 2)
        4277.6
    """
    life, stress = _reciprocal("alpha", alpha), {"reference_rate": 1, "stress_exponent": beta}
    failure = {"distribution": "weibull", "shape": gamma, "scale": life}
    if gamma == 1:
        failure = {"distribution": "exponential", "mean": life}
    return Plant(
        demand_rate=300,
        max_rate=2500,
        max_threshold=10_000,
        accounting="published",
        costs={
            "setup": 750,
            "holding": holding,
            "shortage": 5,
            "repair": 500,
            "resumption": 50,
            "maintenance": 20,
        },
        unit_cost={"base": 10, "linear": 0.0012, "inverse": 2500},
        failure=failure | stress,
        repair={"distribution": "exponential", "mean": _reciprocal("mu", mu)},
    )


def _reciprocal(name: str, rate: float) -> float:
    if isinstance(rate, bool) or not isinstance(rate, Real) or not rate > 0:
        raise InputError(f"{name} = {brief(rate)}: must be a number greater than 0")
    return 1 / rate
