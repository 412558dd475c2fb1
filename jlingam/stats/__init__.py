"""Arrays in, arrays out: ICA, independence measures, cumulants and regression."""

from jlingam.stats.contrasts import gaussian, kurtosis, log_cosh, skewness
from jlingam.stats.dependence.empirical_likelihood import (
    MeanTest,
    empirical_likelihood,
    moment_independence,
)
from jlingam.stats.dependence.kernels import HSIC, hsic, hsic_independence, kgv, pairwise_hsic
from jlingam.stats.dependence.measures import likelihood_ratio, tanh_correlation
from jlingam.stats.distributions.cumulants import (
    cumulant,
    cumulant_standard_error,
    cumulant_tensor,
    cumulant_tensor_standard_error,
)
from jlingam.stats.ica.fastica import ICA, fastica, whiten
from jlingam.stats.regression.penalised import (
    RegularisationPath,
    adaptive_lasso,
    elastic_net,
    isis,
    lasso,
    ridge,
)

__all__ = [
    "HSIC",
    "ICA",
    "MeanTest",
    "RegularisationPath",
    "adaptive_lasso",
    "cumulant",
    "cumulant_standard_error",
    "cumulant_tensor",
    "cumulant_tensor_standard_error",
    "elastic_net",
    "empirical_likelihood",
    "fastica",
    "gaussian",
    "hsic",
    "hsic_independence",
    "isis",
    "kgv",
    "kurtosis",
    "lasso",
    "likelihood_ratio",
    "log_cosh",
    "moment_independence",
    "pairwise_hsic",
    "ridge",
    "skewness",
    "tanh_correlation",
    "whiten",
]
