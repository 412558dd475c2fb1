"""How far to trust a graph. The main functions are in `jlingam`; their pluggable parts are here."""

from jlingam.inference.checks.corrections import benjamini_hochberg, bonferroni, hochberg, holm
from jlingam.inference.resampling.hypotheses import signed_edges
from jlingam.inference.resampling.psi import PsiModel, polynomial, singular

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
