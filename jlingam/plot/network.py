"""The graph, laid out by causal order."""

from typing import Any

import numpy as np

from jlingam.graphs.fit import Graph, edge_positions, is_unpruned
from jlingam.graphs.groups import GroupsFit
from jlingam.io.edges import edge_fields, graph_of, hidden_causes
from jlingam.plot.canvas import NEGATIVE, NEUTRAL, POSITIVE, as_label, axes, label_edge
from jlingam.plot.series import merged_graph

_MOST_LABELS = 30
_RELIABLE = 0.95
_LAYOUT_SWEEPS = 4
_IN_GROUPS = "means over the groups; * differs between them; grey if its sign does"
_RELIABILITY = {
    "p_value": "multiscale p-value",
    "frequency": "bootstrap frequency",
    "wald_p_value": "1 - Wald p-value",
}


def graph(result: Any, *, ax: Any = None, merge_lags: bool = False) -> Any:
    """Draw a fit, an analysis, a bootstrap or a Wald test, with causes above their effects.

    Red edges are positive and blue ones negative. An edge is dashed if an analysis does not support
    it, or if another result's figure for it is below 0.95. Up to 30 edges are labelled. Hidden
    causes and earlier values are grey. With ``merge_lags``, a series has one node for each
    variable, and the edges are labelled with their lags. A category has a square box. Its edges
    are grey if it has many levels, and have two heads if they would fit as well reversed.
    """
    fit, fields, hidden = graph_of(result), edge_fields(result, to_draw=True), hidden_causes(result)
    if merge_lags:
        return merged_graph(result, _reliability(fit, fields)[0], ax)
    order, places = np.asarray(fit.order).tolist(), edge_positions(fit)
    # Of a time series' earlier values, only those with an effect are drawn.
    drawn = sorted({*order, *(j for _, j in places)})
    m, edges = len(drawn), [(i, drawn.index(j)) for i, j in places]
    hidden_edges = [(i, m + k) for k, (_, members, _) in enumerate(hidden) for i in members]
    for v in range(len(order), m + len(hidden)):
        order.insert(min(order.index(i) for i, j in edges + hidden_edges if j == v), v)
    texts = [as_label(fit._causes[j], 16, 2) for j in drawn]
    texts += ["hidden" if share is None else f"hidden ({share:.2f})" for _, _, share in hidden]
    rows = len(order)
    tall = any("\n" in text for text in texts)
    ax = axes(ax, min(5 + rows / 4, 13), 1.2 + rows * (0.62 if tall or rows <= 12 else 0.42))
    points = _layout(order, edges + hidden_edges)

    def node(v: int, zorder: int) -> Any:
        box = {
            "boxstyle": f"{'square' if v in fit._category_columns else 'round'},pad=0.3",
            "fc": "white" if v < len(fit.order) else "#e6e6e6",
            "ec": NEUTRAL,
        }
        size = 10 if rows <= 15 else 8
        return ax.text(
            *points[v], texts[v], ha="center", va="center", fontsize=size, zorder=zorder, bbox=box
        )

    # An arrow can end only at a box that is drawn before it, so names are drawn again on top.
    boxes = [node(v, zorder).get_bbox_patch() for zorder in (3, 5) for v in range(rows)]

    def arrow(i: int, j: int, **style: Any) -> None:
        ends = {"patchA": boxes[j], "patchB": boxes[i], "arrowstyle": "-|>", "mutation_scale": 13}
        ax.annotate("", points[i], points[j], arrowprops=ends | style, zorder=3.5)

    solid, figures, caption = _reliability(fit, fields)
    differs = fields.get("differs", np.zeros(solid.shape, bool)).astype(int)
    if isinstance(fit, GroupsFit):
        caption = f"{caption}\n{_IN_GROUPS}".strip()
    directed = fields.get("by_experiments", np.zeros(solid.shape, bool)).astype(int)
    if directed.any() and len(edges) <= _MOST_LABELS:
        caption = f"{caption}\n† Its direction rests on the experiments.".strip()
    either_way = fields.get("undirected", np.zeros(solid.shape, bool))
    if any(fit._unsigned[place] for place in places):
        caption = f"{caption}\nGrey: the size of the main contrast between levels.".strip()
    if either_way.any():
        caption = f"{caption}\nTwo heads: it would fit as well reversed.".strip()
    taken = list(points)
    signs = np.sign(
        np.asarray(fit._strengths if isinstance(fit, GroupsFit) else fields["strength"][None])
    )
    for (i, j), place in zip(edges, places, strict=True):
        strength, sure = fields["strength"][place], solid[place]
        colour = NEUTRAL if np.ptp(signs[:, *place]) else POSITIVE if strength > 0 else NEGATIVE
        colour = NEUTRAL if fit._unsigned[place] else colour
        width = (1.5 if sure else 0.8) * (1 if len(edges) <= _MOST_LABELS else 0.6)
        arrow(
            i,
            j,
            arrowstyle="<|-|>" if either_way[place] else "-|>",
            color=colour,
            linewidth=width,
            linestyle="-" if sure else "--",
            alpha=0.9 if sure else 0.5,
        )
        if len(edges) <= _MOST_LABELS:
            taken.append(_free_spot(points[j], points[i], np.array(taken)))
            label = f"{strength:.2g}{figures[place]}{'*' * differs[place]}{'†' * directed[place]}"
            label_edge(ax, taken[-1], label, colour)
    for i, j in hidden_edges:
        arrow(i, j, color=NEUTRAL, linestyle=":")
    ax.set(xlim=(-0.18, 1.18), ylim=(0.4 - rows, 0.6), xticks=[], yticks=[], frame_on=False)
    ax.set_xlabel(caption, fontsize=9)
    return ax


def _reliability(fit: Graph, fields: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, str]:
    """Return which edges (m, m) are solid, what follows each one's strength, and a caption."""
    shape = fields["strength"].shape
    kind = next((name for name in _RELIABILITY if name in fields), None)
    if "supported" in fields:
        return fields["supported"], np.full(shape, ""), "strength; solid if supported, else dashed"
    if kind is None:
        return np.ones(shape, bool), np.full(shape, ""), ""
    reliability = 1 - fields[kind] if kind == "wald_p_value" else fields[kind]
    caption = f"strength ({_RELIABILITY[kind]}); dashed below {_RELIABLE}"
    marked = (fields.get("p_value_warning", "") != "") & (fields["strength"] != 0)
    if marked.any():
        caption += "\n? marks a p-value whose ψ model misfits, or that is too noisy to trust"
    if kind != "wald_p_value" and is_unpruned(fit):
        caption += "\nunpruned: a solid edge has a stable direction, but need not exist"
    figures = np.char.mod(" (%.2f", reliability) + np.where(marked, "?)", ")")
    return reliability >= _RELIABLE, figures, caption


def _layout(order: list[int], edges: list[tuple[int, int]]) -> np.ndarray:
    """Give each node a row of its own, and a place across that keeps edges off other nodes."""
    count = len(order)
    y = -np.argsort(order).astype(float)
    x = (0.5 - y * 0.618) % 1
    places = np.linspace(0, 1, 9)
    if not edges or len(edges) * count > 20_000:
        return np.column_stack([x, y])
    effect, cause = np.array(edges).T
    along = (y[None, :] - y[cause, None]) / (y[effect] - y[cause])[:, None]
    passes = (along > 0) & (along < 1)

    def clutter(x: np.ndarray) -> float:
        across = (x[effect] - x[cause])[:, None]
        gaps = x[cause, None] + along * across - x[None, :]
        reach = 0.1 + 0.3 * np.abs(across / (y[effect] - y[cause])[:, None])
        return np.sum(passes * np.exp(-((gaps / reach) ** 2))) + 0.05 * np.sum(
            (np.abs(across) - 0.35) ** 2
        )

    for node in order * _LAYOUT_SWEEPS:
        x[node] = min(
            places, key=lambda place: clutter(np.where(np.arange(count) == node, place, x))
        )
    return np.column_stack([x + (1 - x.max() - x.min()) / 2, y])


def _free_spot(start: np.ndarray, end: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Pick the point of an edge that is clearest of the nodes and of the labels so far."""
    shares = np.array([0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74])[:, None]
    spots = start + shares * (end - start)
    clearance = np.abs((spots[:, None] - taken[None]) / [0.2, 0.45]).max(axis=2).min(axis=1)
    return spots[np.argmax(np.minimum(clearance, 1))]
