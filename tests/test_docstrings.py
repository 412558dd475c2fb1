import doctest
import importlib
import pkgutil

import pytest

import jlingam as jl

NAMES = [module.name for module in pkgutil.walk_packages(jl.__path__, "jlingam.")]
MODULES = [importlib.import_module(name) for name in NAMES if "__main__" not in name]
WITH_EXAMPLES = [m for m in MODULES if any(t.examples for t in doctest.DocTestFinder().find(m))]


@pytest.mark.parametrize("module", WITH_EXAMPLES, ids=lambda module: module.__name__)
def test_the_examples_give_what_they_show(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed


def test_the_examples_are_found():
    assert len(WITH_EXAMPLES) > 20
