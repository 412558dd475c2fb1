"""The Python that repeats an analysis."""

import numpy as np

from jlingam.inference.recipe import Recipe


def analyze_call(recipe: Recipe) -> str:
    """Return the line that calls `analyze` with the recipe's key and options."""
    words = np.asarray(recipe.key).tolist()
    if words[:-1] == [0]:  # as jax.random.key(seed) makes it
        key = f"jax.random.key({words[-1]})"
    else:
        generator = ', impl="rbg"' if len(words) > 2 else ""
        key = f'jax.random.wrap_key_data(jax.numpy.array({words}, "uint32"){generator})'
    return f"analysis = jl.analyze({key}, data{recipe.options.text})"


def analyze_script(recipe: Recipe) -> list[str]:
    """Return the lines of a script: `analyze_call`, after the imports that it needs."""
    call = analyze_call(recipe)
    lines = ["import jax", "import jlingam as jl", "", "# with the same data", call]
    return ["import functools", *lines] if "functools" in call else lines
