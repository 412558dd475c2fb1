"""What both commands do around their work: the cache, and the files that they write."""

import argparse
import hashlib
import shlex
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jlingam as jl
from jlingam.base.extras import require
from jlingam.base.files import atomic_write, check_writable
from jlingam.base.result import Result
from jlingam.base.tables import Tables
from jlingam.cli.streams import handle_closed_pipes
from jlingam.io.export import writer_for
from jlingam.io.page import page
from jlingam.runtime.cache import cache_folder
from jlingam.runtime.disk import programs_kept_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PICTURES = (".png", ".svg", ".pdf")
_INPUTS = ("file", "faulty", "fit", "prior")  # the options that name a file to read
_OUTPUTS = ("output", "plot", "ranking")


def run(report: Callable[[argparse.Namespace], None], options: argparse.Namespace) -> None:
    """Run a command's ``report``. Files are written even if nobody reads what it prints."""
    warnings.simplefilter("always", jl.JlingamWarning)
    _check_outputs(options)
    with (
        programs_kept_in(None if options.no_cache else cache_folder()),
        handle_closed_pipes(go_on=bool(destinations(options))),
    ):
        report(options)


def destinations(options: argparse.Namespace) -> list[Path]:
    """List the files that a command is to write."""
    return [Path(file) for name in _OUTPUTS if (file := getattr(options, name, None))]


def save_picture(path: str, draw: Callable[[], "Axes"]) -> None:
    """Write the figure of the axes that ``draw`` returns."""
    require("matplotlib", "--plot").use("Agg")
    figure = draw().figure.figure  # the root, were the axes in a subfigure
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=200)


def save_page(
    options: argparse.Namespace,
    result: Result,
    data: Tables | None = None,
    effects: Sequence[Result] = (),
) -> None:
    """Write the HTML report, with the command that repeats it and the checksums of its files."""
    require("matplotlib", "An HTML report").use("Agg")
    typed = options.command_line
    lines = [shlex.join(["jlingam", *(_without_folder(word, options) for word in typed)])]
    for path in filter(Path.is_file, _inputs(options)):  # a pipe cannot be read again
        with path.open("rb") as file:
            checksum = hashlib.file_digest(file, "sha256").hexdigest()
        lines.append(f"# SHA-256 of {path.name}: {checksum}")
    content = page(result, data, effects, Path(options.file).name, lines).encode()
    with atomic_write(options.output) as target:
        target.write(content)


def _without_folder(word: str, options: argparse.Namespace) -> str:
    """Cut a path among the command's words down to the file's name. A folder may name a person."""
    paths = filter(None, (getattr(options, name, None) for name in (*_INPUTS, *_OUTPUTS)))
    for path in sorted(paths, key=len, reverse=True):
        if word == path or (word.startswith("-") and word.endswith(path)):  # as --output=PATH
            return word.removesuffix(path) + Path(path).name
    return word


def _inputs(options: argparse.Namespace) -> list[Path]:
    given = (getattr(options, name, None) for name in _INPUTS)
    return [Path(file) for file in given if file]


def _check_outputs(options: argparse.Namespace) -> None:
    """Refuse a bad destination before the long work, not after it."""
    if options.output and writer_for(options.output) is jl.io.to_html:
        require("matplotlib", "An HTML report")
    if options.plot:
        if Path(options.plot).suffix.lower() not in _PICTURES:
            raise ValueError(f"{options.plot} must end in one of {', '.join(_PICTURES)}.")
        require("matplotlib", "--plot")
    if ranking := getattr(options, "ranking", None):
        if Path(ranking).suffix.lower() != ".csv":
            raise ValueError(f"{ranking} must end in .csv.")
        if options.output and Path(options.output).resolve() == Path(ranking).resolve():
            raise ValueError("--ranking and --output name the same file; choose another name.")
    inputs = [path for path in _inputs(options) if path.exists()]
    for path in destinations(options):
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise ValueError(f"Cannot write {path}: it is a folder, or its folder does not exist.")
        # Two names can be one file: by a link, or where case is ignored, as on macOS.
        if path.exists() and any(map(path.samefile, inputs)):
            raise ValueError(f"Writing {path} would replace the input; choose another name.")
        check_writable(path)
