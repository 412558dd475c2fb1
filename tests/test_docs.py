import re
from pathlib import Path

import matplotlib.pyplot
import pytest

import jlingam as jl

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_examples_run(page, monkeypatch, request):
    if page.name in ("README.md", "tutorial.md"):  # they refit the example hundreds of times
        request.getfixturevalue("optimized")
    monkeypatch.chdir(ROOT)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})
    matplotlib.pyplot.close("all")


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text()
    modules = (jl, jl.scores, jl.stats, jl.graphs, jl.inference, jl.simulate, jl.io, jl.plot)
    assert [
        name for module in modules for name in module.__all__ if f"`{name}`" not in reference
    ] == []
