import re
import shutil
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
def test_the_manuals_examples_run(page, monkeypatch, request, tmp_path):
    if page.name == "tutorial.md":  # with all the resamples
        request.getfixturevalue("optimized")
    else:
        monkeypatch.setattr("jlingam.inference.resampling.support._MOST", 50)  # one round
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})
    matplotlib.pyplot.close("all")


def test_every_link_leads_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        text = re.sub(r"```.*?```|`[^`\n]*`(?!\])", "", page.read_text(), flags=re.DOTALL)
        for link in re.findall(r'(?:\]\(|src=")([^)"]+)', text):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            assert target.is_file(), (page.name, link)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in headings]
                assert anchor in slugs, (page.name, link)


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text()
    modules = (jl, jl.scores, jl.stats, jl.graphs, jl.inference, jl.simulate, jl.io, jl.plot)
    assert [
        name for module in modules for name in module.__all__ if f"`{name}`" not in reference
    ] == []
