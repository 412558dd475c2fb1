"""Matrices as graphs. ``adjacency[i, j]`` is the direct effect of j on i."""

from jlingam.graphs.effects import ancestors, equilibrium_effects, path_sums
from jlingam.graphs.metrics import (
    auroc,
    average_precision,
    f1_score,
    order_violations,
    precision,
    recall,
    structural_hamming_distance,
)
from jlingam.graphs.mixed import canonical_model, treks
from jlingam.graphs.orders import best_order, threshold_order, topological_order

__all__ = [
    "ancestors",
    "auroc",
    "average_precision",
    "best_order",
    "canonical_model",
    "equilibrium_effects",
    "f1_score",
    "order_violations",
    "path_sums",
    "precision",
    "recall",
    "structural_hamming_distance",
    "threshold_order",
    "topological_order",
    "treks",
]
