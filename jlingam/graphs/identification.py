"""Which parameters of a linear model its covariances determine."""

import numpy as np


def undetermined_by_covariances(
    edges: np.ndarray, loadings: np.ndarray, covarying: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the ``edges`` (m, m) and ``loadings`` (m, k) to fix, so that the rest are identified.

    All are masks; ``covarying`` (m, m) marks the pairs of noises with a free covariance. The model
    is S = A W A', with A = inv(I - B) and W the covariance of the noises and hidden causes. A
    parameter is marked if, at a generic point, the derivative of S by it depends linearly on those
    before it: variances, covariances, loadings, and then edges.
    """
    m, identity = len(edges), np.eye(len(edges))
    generic = np.random.default_rng(0)  # almost any point gives the same answer

    def values_on(mask: np.ndarray) -> np.ndarray:
        return mask * generic.uniform(0.3, 0.9, mask.shape)

    strengths, factors, pairs = values_on(edges), values_on(loadings), values_on(np.tril(covarying))
    strengths /= np.maximum(1, 1.1 * strengths.sum(axis=1, keepdims=True))  # so loops are stable
    noise = identity + values_on(identity) + pairs + pairs.T + factors @ factors.T
    # Up to A, the derivative by entry (i, j) of a block is e_i v' + v e_i', for its column v = j.
    masks = np.hstack([np.tril(covarying) | (identity > 0), loadings, edges])
    columns = np.hstack([identity, factors, np.linalg.solve(identity - strengths, noise).T])
    basis = np.zeros((masks.sum(), m * (m + 1) // 2))
    fixed = np.zeros_like(masks)
    for k, (j, i) in enumerate(np.argwhere(masks.T)):
        half = np.outer(identity[i], columns[:, j])
        derivative = (half + half.T)[np.tril_indices(m)]
        for _ in range(2):  # Gram-Schmidt, repeated against rounding
            derivative -= (basis[:k] @ derivative) @ basis[:k]
        if (size := np.linalg.norm(derivative)) > 1e-8:
            basis[k] = derivative / size
        else:
            fixed[i, j] = True
    return fixed[:, -m:], fixed[:, m:-m]
