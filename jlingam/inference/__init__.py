"""How far to trust a graph. The main functions are in `jlingam`; their pluggable parts are here."""

from jlingam.inference.corrections import benjamini_hochberg, bonferroni, hochberg, holm
from jlingam.inference.hypotheses import signed_edges
from jlingam.inference.psi import PsiModel, polynomial, singular

__all__ = [
    "PsiModel",
    "benjamini_hochberg",
    "bonferroni",
    "hochberg",
    "holm",
    "polynomial",
    "signed_edges",
    "singular",
]
