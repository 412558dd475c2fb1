"""``jlingam fit``."""

import argparse
import contextlib
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

import jlingam as jl
from jlingam.analysis import Analysis
from jlingam.base.files import atomic_write
from jlingam.base.result import Result
from jlingam.cli.inputs import job_from
from jlingam.cli.outputs import destinations, save_page, save_picture
from jlingam.graphs.fit import Fit, index_at_any_lag
from jlingam.inference.effects.effect import Effect, Effects
from jlingam.inference.effects.questions import ask
from jlingam.io.export import writer_for
from jlingam.io.serialize import to_json_with_effects
from jlingam.report import assumptions_verdict, printout
from jlingam.report.analysis import fragile_notes
from jlingam.report.edges import edge_table, graph_of
from jlingam.report.phrases import is_large
from jlingam.report.predictions import prediction_lines
from jlingam.report.structure import comparison_lines
from jlingam.report.summary import Summary

_RULE = f"\n{'-' * 80}\n"


class _Request(NamedTuple):
    """What ``--effect`` or ``--outcome`` asks for."""

    words: list[str]  # as they were typed
    check: Callable[[Fit], object]  # raises at a typing error
    answer: Callable[[Analysis], Effect | Effects]


def report(options: argparse.Namespace) -> None:
    """Run `analyze`, showing the graph as soon as it exists.

    An effect or a file that is refused costs none of the others, and is an error at the end.
    """
    requests = [_effect(*words) for words in options.effect or []]
    requests += map(_outcome, options.outcome or [])
    if requests and options.replicates == 0:
        flag = requests[0].words[0]
        raise ValueError(f"{flag} needs resamples, so it does not go with --replicates 0.")
    data, estimator, given = job_from(options)
    rows = sum(part.shape[0] for part in (data if isinstance(data, list) else [data]))

    printed: list[Fit] = []

    def show(fit: Fit) -> None:
        if not destinations(options):  # nothing is lost by stopping at a typing error
            for request in requests:
                with _naming(shlex.join(request.words)):
                    request.check(fit)
        if not options.json:
            print(f"{rows} rows, {len(fit.labels)} variables, method {options.method}")
            print(f"A first estimate, before any check:\n{_text_of(fit, options)}", flush=True)
            printed.append(fit)

    key = jax.device_put(np.array([0, options.seed], np.uint32))  # jax.random.key would compile
    result = jl.analyze(
        key, data, estimator=estimator, replicates=options.replicates, on_fit=show, **given
    )
    shown = result if result.support else result.fit
    refusals: list[str] = []
    effects = []
    for request in requests:
        with _naming(shlex.join(request.words), refusals):
            if not result.support:
                raise ValueError("It needs resamples, and this table has too few rows for them.")
            effects.append(request.answer(result))

    _print(result, effects, options, printed)
    if options.output:
        with _naming("--output", refusals):
            writer = writer_for(options.output)
            if writer is jl.io.to_html:
                save_page(options, result, data, effects)
            else:
                text = _json_of(result, effects) if writer is jl.io.to_json else writer(shown)
                with atomic_write(options.output) as file:
                    file.write(text.encode())
    if options.plot:
        with _naming("--plot", refusals):
            for_scale = None if result.support else data
            save_picture(options.plot, lambda: jl.plot.graph(shown, data=for_scale))
    if options.ranking:
        with _naming("--ranking", refusals):
            scores = jl.edge_scores(data, result.fit, by_lag=True, **given)
            with atomic_write(options.ranking) as file:
                file.write(jl.io.to_csv(result.fit, scores=scores).encode())
    if refusals:
        raise ValueError("\n".join([*refusals, "Everything else was done."]))


def _effect(cause: str, effect: str, *settings: str) -> _Request:
    words, between = ["--effect", cause, effect], settings or None
    if settings:
        words += ["--between", *settings]

    def check(fit: Fit) -> None:
        ask(fit, (index_at_any_lag(fit, cause), index_at_any_lag(fit, effect)), between, None, None)

    return _Request(words, check, lambda result: result.effect(cause, effect, between=between))


def _outcome(name: str) -> _Request:
    return _Request(
        ["--outcome", name],
        check=lambda fit: fit._present_index(name),
        answer=lambda result: result.effects_on(name),
    )


def _print(
    result: Analysis,
    effects: Sequence[Effect | Effects],
    options: argparse.Namespace,
    printed: list[Fit],
) -> None:
    """Print the report; or without resamples, what is new since the fit that was ``printed``."""
    if options.json:
        if result.assumptions and not result.assumptions.trustworthy:
            print(
                f"\n{assumptions_verdict(result.assumptions, edge_table(result))}", file=sys.stderr
            )
        print(_json_of(result, effects), flush=True)
    elif result.support:
        print(_RULE, _text_of(result, options), sep="")
        print(*(f"{_RULE}{effect.text()}\n" for effect in effects), sep="", end="", flush=True)
    elif result.assumptions:
        table = edge_table(result)
        print(Summary([*fragile_notes(result), "", *comparison_lines(table)]).text())
        if result.fit not in printed:
            print(_text_of(result.fit, options))
        print(assumptions_verdict(result.assumptions, table), flush=True)
    if not (options.json or result.support) and (lines := prediction_lines(result.predictions)):
        print(Summary(lines).text(), flush=True)


def _json_of(result: Analysis, effects: Sequence[Effect | Effects]) -> str:
    """Return the analysis as JSON; or without resamples its fit, beside any predictions."""
    shown = result if result.support else result.fit
    return to_json_with_effects(shown, effects, result.predictions)


def _text_of(result: Result, options: argparse.Namespace) -> str:
    """Return a printout. Its details, and all the edges of a large graph, must be asked for."""
    summary = printout(result)
    if options.details:
        return summary.text()
    return (summary.shortened() if is_large(graph_of(result)) else summary.brief()).text()


@contextlib.contextmanager
def _naming(flag: str, refusals: list[str] | None = None) -> Iterator[None]:
    """Say in an error which ``flag`` it is about. Given ``refusals``, add it there and go on."""
    try:
        yield
    except (ValueError, OSError) as error:
        message = f"{flag} was refused. {error}"
        if refusals is None:
            raise ValueError(message) from None
        refusals.append(message)
