"""Random models, and data from them."""

from jlingam.simulate.categories import categorical
from jlingam.simulate.dags import balanced_weights, random_dag, uniform_weights
from jlingam.simulate.designs import komatsu2010, liu2020, shimizu2006, shimizu2012
from jlingam.simulate.flaws import (
    bent,
    changing_spread,
    log_normal,
    measurement_noise,
    missing_cells,
    rounded,
    serial,
    stray_cells,
    yes_no,
)
from jlingam.simulate.loops import add_loops
from jlingam.simulate.models import Model, model, sample, shuffle
from jlingam.simulate.noise import (
    exponential,
    gamma,
    gaussian,
    laplace,
    lopsided_mixture,
    one_of,
    power_law,
    student_t,
    symmetric_mixture,
    uniform,
)
from jlingam.simulate.shapes import experiments, fault, groups, series

__all__ = [
    "Model",
    "add_loops",
    "balanced_weights",
    "bent",
    "categorical",
    "changing_spread",
    "experiments",
    "exponential",
    "fault",
    "gamma",
    "gaussian",
    "groups",
    "komatsu2010",
    "laplace",
    "liu2020",
    "log_normal",
    "lopsided_mixture",
    "measurement_noise",
    "missing_cells",
    "model",
    "one_of",
    "power_law",
    "random_dag",
    "rounded",
    "sample",
    "serial",
    "series",
    "shimizu2006",
    "shimizu2012",
    "shuffle",
    "stray_cells",
    "student_t",
    "symmetric_mixture",
    "uniform",
    "uniform_weights",
    "yes_no",
]
