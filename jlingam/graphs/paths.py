"""The directed paths that carry most of a total effect."""

import heapq
import itertools

import numpy as np

Step = tuple[int, int]  # an edge's (effect, cause) place in a matrix (m, c)


def strongest_paths(effects: np.ndarray, cause: int, effect: int, top: int) -> list[list[Step]]:
    """List the ``top`` paths by the size of their product, each as its edges.

    ``effects`` (m, c) has any lags side by side, and ``cause`` is k m + j for j, k steps earlier.
    No path visits a variable twice within a step.
    """
    m, c = effects.shape
    sizes = np.abs(np.asarray(effects, np.float64))
    cause_lag = cause // m
    edges_from: list[list[Step]] = [[] for _ in range(m)]
    for i, j in np.argwhere(sizes).tolist():
        edges_from[j % m].append((i, j))

    # best[k, j] is the largest product along a path to the effect from j, k steps earlier; with
    # loops, a bound on it.
    best = np.zeros((cause_lag + 1, m))
    best[0, effect] = 1
    for k in range(cause_lag + 1):
        for lag in range(1, min(k + 1, c // m)):
            through = sizes[:, lag * m : (lag + 1) * m] * best[k - lag, :, None]
            best[k] = np.maximum(best[k], through.max(axis=0))
        for _ in range(m):  # around a loop the product could grow for ever
            longer = (sizes[:, :m] * best[k, :, None]).max(axis=0)
            if k == 0:
                longer[effect] = 1
            if not (longer > best[k]).any():
                break
            best[k] = np.maximum(best[k], longer)

    # A* search: with that bound, whole paths leave the heap in order. Ties go to the newest,
    # since a dense graph of equal strengths would otherwise be searched by breadth.
    newest = itertools.count(0, -1)
    found: list[list[Step]] = []
    frontier: list[tuple[float, int, float, int, int, list[Step]]]
    frontier = [(0, 0, 1, cause_lag, cause % m, [])]
    while frontier and len(found) < top:
        _, _, product, k, variable, steps = heapq.heappop(frontier)
        if (k, variable) == (0, effect):
            if steps:
                found.append(steps)
            continue
        within = itertools.takewhile(lambda step: step[1] < m, reversed(steps))
        visited = {j for _, j in within}
        for i, j in edges_from[variable]:
            if j < m and i in visited:
                continue
            if (lag := k - j // m) >= 0 and best[lag, i]:
                size = product * sizes[i, j]
                bound = round(float(-np.log(size * best[lag, i])), 9)
                heapq.heappush(frontier, (bound, next(newest), size, lag, i, [*steps, (i, j)]))
    return found
