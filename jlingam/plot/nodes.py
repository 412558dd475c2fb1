"""The nodes of a graph's picture, and the caller's choices among them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jlingam.base.labels import Variable, listed
from jlingam.graphs.fit import cause_labels, label_at
from jlingam.graphs.queries import category_columns
from jlingam.plot.canvas import as_label
from jlingam.plot.sketch import Arrow, Node, Sketch
from jlingam.plot.strokes import Links
from jlingam.report.edges import EdgeTable


class Nodes:
    """Every node that the edge ``tables`` have, by label, and the chosen ``variables``."""

    def __init__(
        self,
        tables: Sequence[EdgeTable],
        variables: Sequence[Variable] | None,
        texts: Mapping[Variable, str] | None,
    ) -> None:
        self._fit, self._nodes = tables[0].fit, dict[str, Node]()
        self._owners: dict[str, str | None] = {}  # an earlier value's variable; none if hidden
        for table in tables:
            fit = table.fit
            for j, name in enumerate(cause_labels(fit)):
                node = Node(as_label(name, 16, 2), j in category_columns(fit), j >= len(fit.order))
                self._nodes.setdefault(name, node)
                self._owners.setdefault(name, fit.labels[j % len(fit.order)])
            for name, _, frequency in table.hidden_causes:
                text = "hidden" if frequency is None else f"hidden ({frequency:.0%})"
                self._nodes[name], self._owners[name] = Node(text, is_grey=True), None
        self._chosen = None if variables is None else set(self._named(variables, "variables"))
        for name, text in self._by_name({} if texts is None else texts, "labels").items():
            self._nodes[name] = self._nodes[name]._replace(text=str(text))

    def has(self, *names: str) -> bool:
        """Tell whether all are chosen. A variable brings its earlier values and hidden causes."""
        chosen = self._chosen
        return chosen is None or all({n, self._owners[n]} & {None, *chosen} for n in names)

    def sketch(self, styled: Links) -> tuple[Sketch, list[str]]:
        """Join the chosen nodes by their edges, and list their names. A grey one needs an edge."""
        links = [link for link in styled.links if self.has(link.cause, link.effect)]
        loops = {link.cause: link.label for link in links if link.cause == link.effect}
        links = [link for link in links if link.cause != link.effect]
        causes = {link.cause for link in links}
        shown = {
            name: node._replace(text=node.text + f"\n↺ {loops.get(name)}" * (name in loops))
            for name, node in self._nodes.items()
            if name in causes or (self.has(name) and not node.is_grey)
        }
        if not shown:
            raise ValueError("variables must name at least one variable at the present step.")
        names = list(shown)
        ranks = dict(zip(self._fit.labels, np.argsort(self._fit.order).tolist(), strict=True))
        order = sorted(range(len(names)), key=lambda k: ranks.get(names[k], -1))
        arrows = [
            Arrow(names.index(own.cause), names.index(own.effect), own.stroke, own.label)
            for own in links
        ]
        used = {key for link in links for key in link.keys}
        legend = {key: stroke for key, stroke in styled.legend.items() if key in used}
        subset = ["Paths through other variables are not shown."] * (self._chosen is not None)
        caption = styled.caption * bool(links or loops) + subset
        return Sketch(list(shown.values()), order, arrows, legend, caption), names

    def rows(self, tiers: Iterable[Sequence[Variable]], names: list[str]) -> list[list[int]]:
        """Find the ``tiers`` among the ``names`` that are drawn."""
        rows = [self._named(tier, "Each tier") for tier in tiers]
        every = [name for row in rows for name in row]
        if repeated := [name for name in dict.fromkeys(every) if every.count(name) > 1]:
            raise ValueError(f"A variable has one tier, but {listed(repeated)} is listed twice.")
        return list(filter(None, ([names.index(n) for n in row if n in names] for row in rows)))

    def points(self, positions: Mapping[Variable, Any], names: list[str]) -> np.ndarray:
        """Return the ``positions`` (nodes, 2) of the ``names`` that are drawn."""
        given = self._by_name(positions, "positions")
        if missing := [name for name in names if name not in given]:
            raise ValueError(f"positions must place every node, but lacks {listed(missing)}.")
        try:
            points = np.asarray_chkfinite([given[name] for name in names], float)
            points = points.reshape(len(names), 2)
        except (TypeError, ValueError):
            raise ValueError("Each of the positions must be two finite numbers, (x, y).") from None
        if len(np.unique(points, axis=0)) < len(points):
            raise ValueError("Two of the positions are the same.")
        return points

    def _named(self, variables: Any, option: str) -> list[str]:
        if isinstance(variables, str) or not isinstance(variables, Iterable):
            raise ValueError(f"{option} must be a list of variables, not {variables!r}.")
        fit = self._fit
        return [v if v in self._nodes else label_at(fit, fit.index(v)) for v in variables]

    def _by_name(self, values: Any, option: str) -> dict[str, Any]:
        if not isinstance(values, Mapping):
            raise ValueError(f"{option} must be a dict, with variables as its keys.")
        return dict(zip(self._named(values, option), values.values(), strict=True))
