"""The directed paths that carry most of a total effect."""

import heapq
import itertools

import numpy as np

Step = tuple[int, int]  # an edge's (effect, cause) place in a matrix (m, c)


def strongest_paths(effects: np.ndarray, cause: int, effect: int, top: int) -> list[list[Step]]:
    """List the ``top`` paths by the size of their product, each as its edges.

    ``effects`` (m, c) has any lags side by side, and ``cause`` is k m + j for j, k steps earlier.
    """
    m, c = effects.shape
    sizes, lag = np.abs(np.asarray(effects, np.float64)), cause // m
    edges_from: list[list[Step]] = [[] for _ in range(m)]
    for i, j in np.argwhere(sizes).tolist():
        edges_from[j % m].append((i, j))

    # The largest product from each variable, so many steps earlier, to the effect.
    best = np.zeros((lag + 1, m))
    best[0, effect] = 1
    for k in range(lag + 1):
        for later in range(1, min(k + 1, c // m)):
            through = sizes[:, later * m : (later + 1) * m] * best[k - later, :, None]
            best[k] = np.maximum(best[k], through.max(axis=0))
        while ((longer := (sizes[:, :m] * best[k, :, None]).max(axis=0)) > best[k]).any():
            best[k] = np.maximum(best[k], longer)

    # With that exact bound, whole paths leave the heap in order. Ties go to the newest, since a
    # dense graph of equal strengths would otherwise be searched by breadth.
    newest, found = itertools.count(0, -1), list[list[Step]]()
    frontier: list[tuple[float, int, float, int, int, list[Step]]] = [(0, 0, 1, lag, cause % m, [])]
    while frontier and len(found) < top:
        *_, product, k, at, steps = heapq.heappop(frontier)
        if (k, at) == (0, effect):
            found += [steps] * bool(steps)
            continue
        for i, j in edges_from[at]:
            if (left := k - j // m) >= 0 and best[left, i]:
                size = product * sizes[i, j]
                bound = round(float(-np.log(size * best[left, i])), 9)
                heapq.heappush(frontier, (bound, next(newest), size, left, i, [*steps, (i, j)]))
    return found
