"""The printout of prior knowledge."""

from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike

from jlingam.base.labels import labels_of, lagged_labels
from jlingam.base.summary import Summary
from jlingam.graphs.prior import Prior


def prior_summary(prior: Prior) -> Summary:
    """Return a row for each required or forbidden edge or path, including the implied ones."""
    m = len(prior.edge)
    labels = labels_of(prior.names, m)

    def rows_of(rule: str, mask: ArrayLike | None, causes: Sequence[str]) -> list[tuple[str, str]]:
        return [(f"{causes[j]} -> {labels[i]}", rule) for j, i in np.argwhere(np.asarray(mask).T)]

    within_a_step = {
        "required edge": prior.edge,
        "required path": prior.path & ~prior.edge,
        "forbidden edge": prior.no_edge & ~prior.no_path,
        "forbidden path": prior.no_path,
    }
    rows = []
    for rule, mask in within_a_step.items():
        rows += rows_of(rule, np.asarray(mask) & ~np.eye(m, dtype=bool), labels)
    if prior.lagged_edge is not None:
        earlier = lagged_labels(labels, prior.lagged_edge.shape[1] // m)[m:]
        rows += rows_of("required edge", prior.lagged_edge, earlier)
        rows += rows_of("forbidden edge", prior.lagged_no_edge, earlier)
        rows += rows_of("forbidden edge", prior.at_no_lag, [f"{label}[t-*]" for label in labels])
    return Summary(["Prior knowledge"], ("cause -> effect", "rule"), rows)
