"""The names that `jlingam` offers. Each is a promise to keep."""

from jlingam import graphs, inference, io, plot, scores, simulate, stats
from jlingam.analysis import Analysis, analyze
from jlingam.base.status import JlingamWarning, Status
from jlingam.data.windows import windows
from jlingam.discovery.bang import bang
from jlingam.discovery.direct import direct_lingam
from jlingam.discovery.discover import (
    discover,
    discover_experiments,
    discover_groups,
    discover_hidden,
    discover_series,
)
from jlingam.discovery.highdim import highdim_lingam
from jlingam.discovery.ica import ica_lingam
from jlingam.discovery.mbang import mbang, multidirected_edges
from jlingam.discovery.pruning import prune_by_lasso, prune_by_resampling
from jlingam.graphs.comparison import Comparison
from jlingam.graphs.fit import Edge, Fit
from jlingam.graphs.mixed import MixedFit
from jlingam.graphs.prior import Prior, prior
from jlingam.inference.checks.assumptions import Assumptions, check_assumptions
from jlingam.inference.checks.model_fit import (
    FitTest,
    difference_test,
    model_fit_test,
    prune_by_tests,
)
from jlingam.inference.checks.plausible import PlausibleOrders, plausible_orders
from jlingam.inference.checks.predictions import Predictions, check_predictions
from jlingam.inference.checks.wald import WaldTest, wald_test
from jlingam.inference.effects.effect import Effect, Effects
from jlingam.inference.effects.influence import influence
from jlingam.inference.effects.interventions import intervene
from jlingam.inference.effects.residuals import residuals
from jlingam.inference.effects.total_effects import strongest_effects, total_effects
from jlingam.inference.faults.root_causes import root_causes
from jlingam.inference.faults.suspects import RootCauses
from jlingam.inference.ranking import edge_scores
from jlingam.inference.resampling.bootstrap import Bootstrap, bootstrap
from jlingam.inference.resampling.multiscale import MultiscaleBootstrap, multiscale_bootstrap
from jlingam.inference.resampling.p_value import MultiscalePValue, multiscale_p_value
from jlingam.io import read_table
from jlingam.runtime.cache import cache_programs
from jlingam.sweeps import Study, sweep

__all__ = [
    "Analysis",
    "Assumptions",
    "Bootstrap",
    "Comparison",
    "Edge",
    "Effect",
    "Effects",
    "Fit",
    "FitTest",
    "JlingamWarning",
    "MixedFit",
    "MultiscaleBootstrap",
    "MultiscalePValue",
    "PlausibleOrders",
    "Predictions",
    "Prior",
    "RootCauses",
    "Status",
    "Study",
    "WaldTest",
    "analyze",
    "bang",
    "bootstrap",
    "cache_programs",
    "check_assumptions",
    "check_predictions",
    "difference_test",
    "direct_lingam",
    "discover",
    "discover_experiments",
    "discover_groups",
    "discover_hidden",
    "discover_series",
    "edge_scores",
    "graphs",
    "highdim_lingam",
    "ica_lingam",
    "inference",
    "influence",
    "intervene",
    "io",
    "mbang",
    "model_fit_test",
    "multidirected_edges",
    "multiscale_bootstrap",
    "multiscale_p_value",
    "plausible_orders",
    "plot",
    "prior",
    "prune_by_lasso",
    "prune_by_resampling",
    "prune_by_tests",
    "read_table",
    "residuals",
    "root_causes",
    "scores",
    "simulate",
    "stats",
    "strongest_effects",
    "sweep",
    "total_effects",
    "wald_test",
    "windows",
]
