"""Data in, graph out: one module per estimator."""

from collections.abc import Callable

from jlingam.discovery.direct import direct_lingam, direct_resampler
from jlingam.discovery.discover import discover, discover_resampler
from jlingam.discovery.highdim import highdim_lingam, highdim_resampler
from jlingam.discovery.ica import ica_lingam, ica_resampler
from jlingam.discovery.resampler import Estimator, WeightedResampler

# The estimators whose bootstrap has a faster path than gathering rows. Each path is set up from
# the table, its fit, a key, and all the estimator's options.
TUNED_PATHS: dict[Estimator, Callable[..., WeightedResampler | None]] = {
    ica_lingam: ica_resampler,
    discover: discover_resampler,
    direct_lingam: direct_resampler,
    highdim_lingam: highdim_resampler,
}
