"""Backward elimination for a batch of regressions, in NumPy for searches that run in Python."""

import numpy as np


def eliminate(
    gram: np.ndarray, used: np.ndarray, optional: np.ndarray, price: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Regress the last variable of ``gram`` (k + 1, k + 1) on each set that ``used`` (b, k) marks.

    Drops the weakest ``optional`` (k,) predictor while that raises the residual's variance by less
    than the share ``price``. Returns those left (b, k), their coefficients, and the variances (b,).
    """
    k, every, used = len(optional), np.arange(len(used)), used.copy()
    both, identity = used[:, :, None] & used[:, None, :], np.eye(k)
    inverse = np.linalg.inv(np.where(both, gram[:k, :k] * (1 + 1e-10 * identity), identity)) * both
    coefficients = inverse @ gram[:k, k]
    variance = np.maximum(gram[k, k] - coefficients @ gram[:k, k], 1e-12)
    for _ in range(k):
        diagonal = np.maximum(np.einsum("bii->bi", inverse), 1e-30)
        losses = np.where(used & optional, coefficients**2 / diagonal, np.inf)
        weakest, loss = losses.argmin(axis=1), losses.min(axis=1)
        drop = loss < price * variance
        if not drop.any():
            break
        shift = inverse[every, weakest] * (drop / diagonal[every, weakest])[:, None]
        coefficients -= shift * coefficients[every, weakest, None]
        inverse -= shift[:, :, None] * inverse[every, weakest][:, None, :]
        variance += np.where(drop, loss, 0)
        used[every, weakest] &= ~drop
    return used, coefficients * used, variance
