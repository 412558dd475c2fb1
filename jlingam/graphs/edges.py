"""A result's graph, and the figures that it gives each edge."""

from typing import Any

import numpy as np

from jlingam.graphs.fit import Graph, edge_positions
from jlingam.graphs.mixed import Members, MixedFit


def graph_of(result: Any) -> Graph:
    """Return a fit itself, or the fit that another result is about."""
    graph = getattr(result, "fit", result)
    if not isinstance(graph, Graph):
        raise ValueError(
            f"A {type(result).__name__} has no graph. Pass a fit, analysis, bootstrap or Wald test."
            + " Its field graph is a fit." * hasattr(result, "graph")
        )
    graph._require_single()
    return graph


def edge_fields(result: Any, *, to_draw: bool = False) -> dict[str, np.ndarray]:
    """Return each figure (m, c) that ``result`` has for an edge, the strength first."""
    graph = graph_of(result)
    own = {"strength": np.asarray(graph._effects)} | graph._edge_columns()
    if graph._nonlinear.any():
        own["nonlinear"] = graph._nonlinear
    if (mechanisms := getattr(graph, "mechanisms", None)) and np.any(mechanisms.undirected):
        own["undirected"] = np.asarray(mechanisms.undirected)
    if to_draw and hasattr(result, "_drawn_columns"):
        return own | result._drawn_columns()
    return own if result is graph else own | result._edge_columns()


def edge_records(result: Any) -> list[dict[str, Any]]:
    """List the directed edges: cause and effect by label, then `edge_fields`."""
    graph, fields = graph_of(result), edge_fields(result)
    labels = graph._causes
    return [
        {"cause": labels[j], "effect": labels[i]}
        | {name: _plain(field[i, j]) for name, field in fields.items()}
        for i, j in edge_positions(graph)
    ]


def _plain(value: np.generic) -> Any:
    """Convert to Python's own types, with no more digits than a float32 has."""
    return float(str(value)) if isinstance(value, np.floating) else value.item()


def hidden_causes(result: Any) -> list[tuple[str, Members, float | None]]:
    """List each hidden cause: a label unlike any variable's, its effects, and any frequency."""
    graph = graph_of(result)
    if not isinstance(graph, MixedFit):
        return []
    stem = "hidden "
    while any(label.startswith(stem) for label in graph.labels):
        stem = "_" + stem
    frequencies = result._hidden_frequencies() if hasattr(result, "_hidden_frequencies") else {}
    return [
        (f"{stem}{k}", edge, frequencies.get(edge)) for k, edge in enumerate(graph.multidirected, 1)
    ]
