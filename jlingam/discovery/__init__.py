"""Data in, graph out: one module per estimator."""

from jlingam.discovery.ica import ICAResampler, ica_lingam
from jlingam.discovery.resampler import Estimator, WeightedResampler

# The estimators whose bootstrap has a faster path than gathering rows.
TUNED_PATHS: dict[Estimator, type[WeightedResampler]] = {
    ica_lingam: ICAResampler,
}
