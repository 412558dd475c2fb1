"""Causal discovery in linear non-Gaussian models, as pure JAX functions."""

from jlingam import graphs, inference, simulate, stats
from jlingam.base.status import JlingamWarning, Status
from jlingam.discovery import ica_lingam
from jlingam.graphs.fit import Fit
from jlingam.inference.multiscale import multiscale_bootstrap
from jlingam.inference.p_value import multiscale_p_value
from jlingam.sweeps import sweep
