import jax
import numpy as np
import pytest

import jlingam as jl
from jlingam.runtime.jaxprs import opened, outline


@pytest.mark.core
def test_the_traced_program_stays_small():
    """Compile time goes with the number of equations."""
    traced = jax.make_jaxpr(jl.discover)(jax.ShapeDtypeStruct((1000, 10), np.float32))
    assert outline(opened(traced)).equations <= 4000
