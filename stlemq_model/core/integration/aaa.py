"""The AAA algorithm (Nakatsukasa, Sete and Trefethen, 2018), with weights, which SciPy's lacks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stlemq_model.core.algebra import Array


def aaa_poles(x: Array, y: Array, weight: Array, most: int) -> Iterator[NDArray[Any]]:
    """The poles of ever better rational approximations to y, of degree `most` at last."""
    free = np.ones(len(x), dtype=bool)
    error = weight * np.abs(y - np.average(y, weights=weight))
    for size in range(1, most + 2):
        free[np.argmax(np.where(free, error, -1.0))] = False
        support, values = x[~free], y[~free]
        cauchy = 1 / (x[free, None] - support)
        loewner = weight[free, None] * (y[free, None] - values) * cauchy
        norms = np.linalg.norm(loewner, axis=0) + 1e-300
        q = np.linalg.svd(np.linalg.qr(loewner / norms, mode="r"))[2][-1] / norms
        error[free] = np.nan_to_num(np.abs(loewner @ q / (cauchy @ q)))
        if size > 2 and (error[free].max() < 30 or size % 4 == 1) and q.sum():
            # The zeros of sum q / (x - support), as eigenvalues.
            shifted = support[1:] - support[0]
            matrix = np.diag(shifted) - np.outer(shifted * q[1:], np.ones(size - 1)) / q.sum()
            yield np.linalg.eigvals(matrix).astype(complex) + support[0]
