"""Backward elimination for a batch of regressions, in NumPy for searches that run in Python."""

import numpy as np


def eliminate(
    gram: np.ndarray, used: np.ndarray, optional: np.ndarray, penalty: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Regress the last variable of ``gram`` (k + 1, k + 1) on each set that ``used`` (b, k) marks.

    The weakest ``optional`` (k,) predictor is dropped, for as long as that raises the residual's
    variance by a fraction less than ``penalty``.

    Returns:
        The predictors that are left (b, k), their coefficients (b, k), and the variances (b,).
    """
    k, used = len(optional), used.copy()
    batch, identity = np.arange(len(used)), np.eye(k)
    both = used[:, :, None] & used[:, None, :]
    ridge = 1 + 1e-10 * identity
    inverse = np.linalg.inv(np.where(both, gram[:k, :k] * ridge, identity)) * both
    coefficients = inverse @ gram[:k, k]
    variance = np.maximum(gram[k, k] - coefficients @ gram[:k, k], 1e-12)
    for _ in range(k):
        diagonal = np.maximum(np.einsum("bii->bi", inverse), 1e-30)
        losses = np.where(used & optional, coefficients**2 / diagonal, np.inf)
        weakest, loss = losses.argmin(axis=1), losses.min(axis=1)
        drops = loss < penalty * variance
        if not drops.any():
            break
        shift = inverse[batch, weakest] * np.where(drops, 1 / diagonal[batch, weakest], 0)[:, None]
        coefficients -= shift * coefficients[batch, weakest, None]
        inverse -= shift[:, :, None] * inverse[batch, weakest][:, None, :]
        variance += np.where(drops, loss, 0)
        used[batch, weakest] &= ~drops
    return used, np.where(used, coefficients, 0), variance
