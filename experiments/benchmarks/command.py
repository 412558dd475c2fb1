"""A benchmark's command line."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import jlingam as jl
from experiments.benchmarks import peers
from experiments.harness import Run, parser

Sections = Sequence[Callable[[Run], None]]


class Command:
    """Runs the sections that ``--only`` names, or else all. The ``real`` ones need ``--real``."""

    def __init__(
        self,
        name: str,
        description: str | None,
        simulated: Sections,
        real: Sections = (),
        has_peers: bool = True,
    ) -> None:
        self._name, self._real, self._parser = name, set(real), parser(description)
        self._sections = {section.__name__: section for section in (*simulated, *real)}
        self.add_argument = self._parser.add_argument
        if has_peers:
            peers.add_option(self._parser)
        if len(self._sections) > 1:
            self.add_argument("--only", dest="sections", nargs="+", choices=self._sections)
        self.add_argument("--real", type=Path, metavar="FOLDER", help="of the real tables, if any")

    def __call__(self, argv: Sequence[str] | None = None) -> None:
        run = Run(self._name, self._parser.parse_args(argv))
        only = getattr(run.options, "sections", None)
        chosen = [self._sections[name] for name in only or self._sections]
        possible = [section for section in chosen if run.options.real or section not in self._real]
        if only and possible != chosen:
            self._parser.error("the sections on real tables need --real")
        warnings.simplefilter("ignore", jl.JlingamWarning)  # most designs break the model
        for section in possible:
            section(run)
