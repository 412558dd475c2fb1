"""Write garden.csv: 500 simulated plots, whose true graph is EDGES."""

from pathlib import Path

import jax
import numpy as np

import jlingam as jl

NAMES = ["growth", "rain", "pests", "harvest", "soil", "sun"]
EDGES = {
    ("rain", "soil"): 0.8,
    ("sun", "soil"): -0.5,
    ("soil", "growth"): 0.9,
    ("sun", "growth"): 0.6,
    ("rain", "pests"): 0.2,
    ("growth", "harvest"): 1.1,
    ("pests", "harvest"): -0.7,
}

adjacency = np.zeros((len(NAMES), len(NAMES)))
for (cause, effect), strength in EDGES.items():
    adjacency[NAMES.index(effect), NAMES.index(cause)] = strength
laws = [jl.simulate.laplace, jl.simulate.exponential, jl.simulate.laplace]
laws += [jl.simulate.uniform, jl.simulate.laplace, jl.simulate.uniform]
X = jl.simulate.sample(jax.random.key(0), jl.simulate.model(adjacency, noise=laws, offset=5), 500)
np.savetxt(
    Path(__file__).with_name("garden.csv"), X, "%.3f", ",", header=",".join(NAMES), comments=""
)
