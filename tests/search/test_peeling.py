"""Telling a function of the likelihood ratio from a measure of dependence, by its values."""

import jax
import jax.numpy as jnp
import pytest

from jlingam.search.measures import checked_measure
from jlingam.stats import likelihood_ratio


def test_a_function_of_the_likelihood_ratio_is_refused_under_jit_too():
    def check():
        checked_measure(lambda x, y: jnp.minimum(likelihood_ratio(x, y), 0) ** 2)

    with pytest.raises(ValueError, match="likelihood_ratio itself"):
        jax.eval_shape(check)


def test_a_measure_that_is_zero_for_other_reasons_is_left_alone():
    def covariance(x, residual):
        return x @ residual

    assert checked_measure(covariance) is covariance
