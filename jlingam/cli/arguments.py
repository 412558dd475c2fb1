"""The command's arguments."""

import argparse
import importlib.metadata
from typing import Any, TypedDict

METHODS = ("discover", "ica", "direct", "highdim", "hidden", "bang", "mbang")
PAIR_RULES = {
    "edge": "CAUSE directly affects EFFECT",
    "no_edge": "CAUSE does not directly affect EFFECT",
    "path": "CAUSE affects EFFECT by some route",
    "no_path": "CAUSE affects EFFECT by no route",
}


class _ListFlag(TypedDict):
    nargs: str
    action: str
    metavar: str


_NAMES = _ListFlag(nargs="+", action="extend", metavar="NAME")


class _Between(argparse.Action):
    """Adds two settings to the last ``--effect``; if that has some, asks for it again."""

    def __call__(self, _: object, options: Any, settings: Any, flag: str | None = None) -> None:
        if not options.effect:
            raise argparse.ArgumentError(self, "it must follow --effect CAUSE EFFECT")
        if len(options.effect[-1]) > 2:
            options.effect.append(options.effect[-1][:2])
        options.effect[-1] += settings


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of ``jlingam fit`` and ``jlingam root-causes``."""
    top = argparse.ArgumentParser(
        prog="jlingam", description="Causal discovery in linear non-Gaussian models."
    )
    top.add_argument("--version", action="version", version=importlib.metadata.version("jlingam"))
    commands = top.add_subparsers(dest="command", required=True)
    fit = commands.add_parser(
        "fit",
        help="estimate a causal graph from a table",
        description="Estimate a causal graph from a table, and say which edges to believe.",
        usage="jlingam fit FILE [options]",
        allow_abbrev=False,
    )
    root_causes = commands.add_parser(
        "root-causes",
        help="say which variable started a fault",
        description="Rank the variables by the evidence that their own mechanism changed.",
        usage="jlingam root-causes NORMAL FAULTY [options]\n"
        "       jlingam root-causes FILE --since TIME [options]",
        allow_abbrev=False,
    )
    _add_fit_flags(fit)
    _add_root_causes_flags(root_causes)
    return top


def _add_root_causes_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="NORMAL", help="the normal rows; with --since, all rows")
    command.add_argument("faulty", metavar="FAULTY", nargs="?", help="the faulty rows")
    command.add_argument(
        "--since",
        metavar="TIME",
        help="when the fault began, by the file's clock and in its zone; without a clock, the row, "
        "counting from 0",
    )
    command.add_argument(
        "--outcome",
        metavar="NAME",
        help="the metric that raised the alarm: it guides the ranking, and its change is split by "
        "cause",
    )
    command.add_argument(
        "--lags",
        type=_whole_number,
        metavar="K",
        help="the rows are a time series; try lags up to K",
    )
    command.add_argument("--fit", metavar="FILE", help="use the graph of this saved .json")
    _add_common_flags(command, "draw the suspects", ".html, .json or .csv")


def _add_fit_flags(fit: argparse.ArgumentParser) -> None:
    fit.add_argument(
        "file", metavar="FILE", help="CSV, TSV, text, xlsx or .npy; - for standard input"
    )
    fit.add_argument(
        "--method", choices=METHODS, default=METHODS[0], help="the estimator (default: %(default)s)"
    )
    fit.add_argument(
        "--replicates",
        type=_whole_number,
        metavar="Q",
        help="resamples of each size; 0 skips them (default: as many as the verdicts need)",
    )
    fit.add_argument(
        "--seed", type=_whole_number, default=0, help="seeds the resamples (default: 0)"
    )

    fit.add_argument(
        "--effect",
        nargs=2,
        action="append",
        metavar=("CAUSE", "EFFECT"),
        help="also give this total effect, with its interval and its paths; may repeat",
    )
    fit.add_argument(
        "--between",
        nargs=2,
        action=_Between,
        metavar=("A", "B"),
        help="after --effect: compare setting its cause to B with setting it to A; may repeat",
    )
    fit.add_argument(
        "--outcome",
        action="append",
        metavar="NAME",
        help="also rank every other variable's total effect on this one; may repeat",
    )
    fit.add_argument(
        "--ranking", metavar="FILE", help="list every possible arrow as .csv, the likeliest first"
    )
    fit.add_argument("--details", action="store_true", help="print the report's details too")

    model = fit.add_argument_group(
        "hidden causes and feedback, for the method discover",
        "By default both are tried on one complete table of numbers, and kept if they fit "
        "decisively better. With any of these flags, the model allows only what is asked for.",
    )
    model.add_argument(
        "--hidden",
        action=argparse.BooleanOptionalAction,
        help="whether to allow hidden common causes",
    )
    model.add_argument(
        "--feedback", action=argparse.BooleanOptionalAction, help="whether to allow loops"
    )

    shape = fit.add_argument_group("other shapes of data, for the method discover")
    shape.add_argument(
        "--lags",
        type=_whole_number,
        metavar="K",
        help="the rows are a time series; try lags up to K",
    )
    shape.add_argument(
        "--group",
        metavar="NAME",
        help="the column that names each row's group, or with --lags its recording",
    )
    shape.add_argument(
        "--experiment", metavar="NAME", help="the column that names each row's experiment"
    )
    shape.add_argument(
        "--target",
        nargs="+",
        action="append",
        metavar=("EXPERIMENT", "NAME"),
        help="the variables that an experiment acted on, if any; may repeat",
    )
    shape.add_argument("--keep-missing", action="store_true", help="use the incomplete rows too")
    shape.add_argument(
        "--own-strengths",
        action="store_true",
        help="with --lags and --group, give each recording strengths of its own",
    )
    shape.add_argument(
        "--drivers", **_NAMES, help="with --lags, nothing affects these, even at a lag"
    )
    shape.add_argument(
        "--periods",
        nargs="+",
        action="extend",
        metavar="STEPS",
        type=float,
        help="with --lags, known cycles (default: find them)",
    )

    levels = fit.add_argument_group(
        "categories, for the method discover", "Text with few levels needs no flag."
    )
    levels.add_argument("--categorical", **_NAMES, help="take these columns as categories too")
    levels.add_argument(
        "--ordered",
        nargs="+",
        action="append",
        metavar=("NAME", "LEVEL"),
        help="an ordered category, and unless they are numbers its levels from lowest to highest; "
        "may repeat",
    )
    levels.add_argument("--all-categories", action="store_true", help=argparse.SUPPRESS)

    table = _add_common_flags(fit, "draw the graph", ".html, .json, .csv, .dot, .dagitty or .lav")
    table.add_argument("--weights", metavar="NAME", help="the column that says how much rows count")
    table.add_argument("--drop-missing", action="store_true", help="drop rows with a missing value")
    table.add_argument(
        "--real-value",
        nargs=2,
        action="append",
        metavar=("VALUE", "NAME"),
        help="this value of this column is no code for missing, though it looks so; may repeat",
    )


def _add_common_flags(
    command: argparse.ArgumentParser, picture: str, formats: str
) -> argparse._ArgumentGroup:
    """Add the flags of both commands, and return the group of those for reading a table."""
    command.add_argument(
        "--no-cache", action="store_true", help="keep no compiled code in the user's cache folder"
    )
    output = command.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print JSON instead of the report")
    output.add_argument("--output", metavar="FILE", help=f"also write the result as {formats}")
    output.add_argument("--plot", metavar="FILE", help=f"{picture} as .png, .svg or .pdf")

    table = command.add_argument_group("reading the table")
    table.add_argument("--columns", **_NAMES, help="use only these columns")
    table.add_argument("--exclude", **_NAMES, help="leave these columns out")
    table.add_argument(
        "--missing-value",
        nargs="+",
        action="append",
        metavar=("VALUE", "NAME"),
        help="a number or word that stands for no value, in these columns or in all; may repeat",
    )
    table.add_argument(
        "--transpose", action="store_true", help="the file has a variable in each row"
    )
    table.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether names come first (default: detect)",
    )
    table.add_argument(
        "--delimiter", metavar="CHAR", help=r"between cells; \t for a tab (default: detect)"
    )
    table.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help=". or , (default: detect)"
    )
    table.add_argument("--encoding", metavar="NAME", help="such as cp1250 (default: detect)")
    table.add_argument(
        "--sheet", metavar="NAME", help="of a workbook (default: the first with numbers)"
    )

    known = command.add_argument_group(
        "prior knowledge (each flag may repeat)",
        "With --lags, write 'a[t-2]' for an earlier value, and 'a[t-*]' for every lag.",
    )
    for rule, meaning in PAIR_RULES.items():
        flag = "--" + rule.replace("_", "-")
        known.add_argument(
            flag, nargs=2, action="append", metavar=("CAUSE", "EFFECT"), help=meaning
        )
    known.add_argument(
        "--tier", nargs="+", action="append", metavar="NAME", help="the next group in time order"
    )
    known.add_argument("--exogenous", **_NAMES, help="nothing affects these")
    known.add_argument("--sinks", **_NAMES, help="these affect nothing")
    known.add_argument(
        "--prior",
        metavar="FILE",
        help="TOML or JSON, with the keywords of jlingam.prior, and targets",
    )
    return table


def _whole_number(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**31:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**31 - 1}")
    return int(text)
