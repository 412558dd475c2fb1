"""A count beyond its limit is refused at once; without the limit these would take all memory."""

import jax
import numpy as np
import pytest

import jlingam as jl

KEY, HUGE = jax.random.key(0), 2_000_000_000
X, EFFECTS = np.random.default_rng(0).laplace(size=(50, 2)), np.eye(2, k=-1)
FIT = jl.Fit.from_adjacency(EFFECTS)
CALLS = {
    "analyze": lambda: jl.analyze(KEY, X, replicates=HUGE),
    "bootstrap": lambda: jl.bootstrap(KEY, X, replicates=HUGE),
    "multiscale": lambda: jl.multiscale_bootstrap(KEY, X, replicates=HUGE),
    "sizes": lambda: jl.multiscale_bootstrap(KEY, X, sizes=[10, HUGE]),
    "many sizes": lambda: jl.multiscale_bootstrap(KEY, X, sizes=range(10, HUGE)),
    "h": lambda: jl.multiscale_p_value([1, 2], 10, [1, 2], h=HUGE),
    "psi": lambda: jl.inference.polynomial(HUGE),
    "pruning": lambda: jl.prune_by_resampling(KEY, X, FIT, replicates=HUGE),
    "restarts": lambda: jl.ica_lingam(X, restarts=HUGE),
    "lags": lambda: jl.discover_series(X, lags=HUGE),
    "steps": lambda: jl.stats.elastic_net(X[:, :1], X[:, 1], steps=HUGE),
    "prior": lambda: jl.prior(HUGE),
    "dag": lambda: jl.simulate.random_dag(KEY, HUGE, degree=2),
    "design": lambda: jl.simulate.shimizu2006(KEY, HUGE),
    "sample": lambda: jl.simulate.sample(KEY, EFFECTS, HUGE),
    "series": lambda: jl.simulate.series(KEY, EFFECTS, np.zeros((1, 2, 2)), HUGE),
    "sweep": lambda: jl.sweep(KEY, jax.random.normal, HUGE),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_huge_count_is_refused(name):
    with pytest.raises(ValueError, match=r"must be at most [\d,]+, which is its limit"):
        CALLS[name]()
