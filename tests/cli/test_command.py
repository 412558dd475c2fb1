import contextlib
import errno
import hashlib
import html
import io
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot
import numpy as np
import pytest

import jlingam as jl
from jlingam.cli import main

EXAMPLE = Path(__file__).parents[2] / "examples/garden.csv"


@pytest.fixture
def fit(capsys):
    def run(*arguments):
        status = main(["fit", *map(str, arguments)])
        return status, *capsys.readouterr()

    return run


def test_the_report(fit, tmp_path, optimized):
    files = "--plot", tmp_path / "a.png", "--output", tmp_path / "a.json"
    status, out, err = fit(EXAMPLE, "--replicates", 20, *files, "--effect", "rain", "harvest")
    matplotlib.pyplot.close("all")
    assert (status, err) == (0, "")
    assert out.index("Causal order") < out.index("growth -> harvest") < out.index("20 resamples")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    loaded = jl.io.load(tmp_path / "a.json")
    assert len(loaded.fit.edges()) == 7 and loaded.reliability.counts.shape == (2, 6, 6, 13)
    assert type(loaded).__name__ == "Analysis" and (loaded.reliability.replicates == 20).all()
    analysis = jl.analyze(jax.random.key(0), jl.read_table(EXAMPLE), replicates=20)
    effect = analysis.effect("rain", "harvest")
    assert str(analysis) in out and str(effect) in out
    (saved,) = json.loads((tmp_path / "a.json").read_text())["effects"]
    assert (saved["cause"], np.float32(saved["upper"])) == ("rain", effect.upper)


def test_the_page_has_the_command_that_repeats_it(fit, tmp_path, monkeypatch, optimized):
    page = tmp_path / "my report.html"
    status, out, _ = fit(EXAMPLE, "--replicates", 10, "--details", "--output", page)
    text = page.read_text("utf-8")
    assert status == 0 and "\nDetails\n" in out and text.count("<svg") == 4
    assert hashlib.sha256(EXAMPLE.read_bytes()).hexdigest() in text
    command = shlex.split(html.unescape(text.split("<pre>")[1].splitlines()[0]))
    assert str(tmp_path) not in text and str(EXAMPLE.parent) not in text
    page.unlink()
    shutil.copy(EXAMPLE, tmp_path)
    monkeypatch.chdir(tmp_path)
    assert fit(*command[2:])[1] == out and page.read_text("utf-8") == text


def test_json_has_no_p_values_unless_replicates_are_given(fit, monkeypatch, optimized):
    monkeypatch.setattr("jlingam.inference.resampling.support._MOST", 10)
    monkeypatch.setattr("jlingam.inference.resampling.support._ROUND", 10)
    out = fit(EXAMPLE, "--json")[1]
    assert "p_value" not in json.loads(out)["edges"][0]


def test_a_refused_effect_costs_nothing_else(fit, tmp_path, optimized):
    pairs = [("sun", "sun"), ("rain", "harvest"), ("rain", "harvets")]
    flags = [word for pair in pairs for word in ("--effect", *pair)]
    status, out, err = fit(EXAMPLE, "--replicates", 20, *flags, "--output", tmp_path / "a.json")
    assert status == 2 and "What to do next" in out
    assert "--effect sun sun was refused" in err and "--effect rain harvets was refused" in err
    (saved,) = json.loads((tmp_path / "a.json").read_text())["effects"]
    assert (saved["cause"], saved["effect"]) == ("rain", "harvest")


def test_an_outcome_and_two_settings(fit, tmp_path, optimized):
    flags = "--effect", "rain", "harvest", "--between", -1, 2, "--between", 0, 1e6
    flags += "--outcome", "harvest", "--outcome", "harvets", "--output", tmp_path / "a.json"
    status, out, err = fit(EXAMPLE, "--replicates", 20, *flags)
    assert status == 2 and "--outcome harvets was refused" in err
    assert "of rain, from -1 to 2, on harvest" in out and "The total effects on harvest" in out
    near, far, *ranked = json.loads((tmp_path / "a.json").read_text())["effects"]
    (rain,) = (row for row in ranked if row["cause"] == "rain")
    assert near["estimate"] == pytest.approx(3 * rain["estimate"], rel=1e-5)
    assert far["outside"] and len(ranked) == 5


def test_json_is_all_that_is_printed_and_follows_the_seed(fit, optimized):
    first, again, other = (
        fit(EXAMPLE, "--json", "--replicates", 20, "--seed", seed)[1] for seed in (1, 1, 2)
    )
    assert first == again != other
    document = json.loads(first)
    edge = document["edges"][0]
    cause, effect = (document["variables"].index(edge[end]) for end in ("cause", "effect"))
    assert document["adjacency"][effect][cause] == pytest.approx(edge["strength"])
    assert document["order"].index(cause) < document["order"].index(effect)
    assert (
        edge["p_value"] > 0.9
        and edge["bootstrap_probability"] > 0.9
        and {edge["supported"] for edge in document["edges"]} >= {True}
        and document["format_version"] == 1
    )


@pytest.mark.parametrize("method", ["ica", "direct", "highdim", "bang", "mbang", "hidden"])
def test_each_method_from_standard_input(fit, method, monkeypatch):
    # BANG's tests need more rows than the example has to tell a direction.
    soil, noise, other = np.random.default_rng(0).exponential(size=(3, 5000))
    rows = "".join(f"{s + e},{o},{s}\n" for s, e, o in zip(soil, noise, other, strict=True))
    content = f"growth,other,soil\n{rows}".encode()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    status, out, _ = fit("-", "--method", method, "--replicates", 0, "--columns", "growth,soil")
    assert status == 0 and "soil -> growth" in out and "What to do" not in out


def write_table(path, values, names):
    np.savetxt(path, values, delimiter=",", header=names, comments="")
    return path


def test_feedback_finds_the_loop_of_a_market_and_the_slope_of_demand(fit, tmp_path):
    B = np.zeros((5, 5))
    B[3, 2], B[3, 0], B[2, 3], B[2, 1], B[4, 3] = -0.8, 0.7, 0.4, 0.7, 0.6
    X = np.random.default_rng(0).laplace(size=(1000, 5)) @ np.linalg.inv(np.eye(5) - B).T
    file = write_table(tmp_path / "market.csv", X, "income,cost,price,quantity,revenue")
    status, out, _ = fit(file, "--feedback", "--replicates", 0, "--output", tmp_path / "a.json")
    assert status == 0 and "loop: price -> quantity -> price" in out
    document = json.loads((tmp_path / "a.json").read_text())
    assert document["loops"] == [["price", "quantity"]]
    np.testing.assert_allclose(document["adjacency"], B, atol=0.15)


def test_a_common_factor_is_reported_unless_it_is_ruled_out(fit, tmp_path, ten_resamples):
    *noise, factor = np.random.default_rng(0).exponential(size=(6, 1000))
    file = write_table(tmp_path / "factor.csv", (noise + factor).T, "a,b,c,d,e")
    status, out, _ = fit(file, "--output", tmp_path / "a.csv")
    first, second, third = out.partition("-" * 80)[2].strip().splitlines()[:3]
    assert status == 0 and first.startswith("A model with 1 hidden cause fits decisively better")
    assert second.startswith("- hidden 1 -> ") and third.startswith("Found no edges")
    loadings = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1, usecols=2)
    np.testing.assert_allclose(np.abs(loadings), np.ones(5), atol=0.2)
    assert "hidden 1 -> " in fit(file, "--hidden", "--replicates", 0)[1]
    out = fit(file, "--no-hidden", "--no-feedback", "--replicates", 0)[1]
    assert "hidden 1" not in out and "were not tried" in out


def test_without_replicates_the_json_is_a_fit(fit):
    assert isinstance(jl.io.from_json(fit(EXAMPLE, "--json", "--replicates", 0)[1]), jl.Fit)


def test_prior_from_a_file_and_flags(fit, tmp_path):
    (tmp_path / "prior.toml").write_text('edge = [["harvest", "rain"]]')
    out = fit(EXAMPLE, "--replicates", 0, "--prior", tmp_path / "prior.toml", "--sinks", "soil")[1]
    assert "harvest -> rain" in out and "soil ->" not in out


def test_more_variables_than_rows_skips_the_bootstrap(fit, tmp_path):
    (tmp_path / "wide.csv").write_text("\n".join(EXAMPLE.read_text().splitlines()[:7]))
    status, out, err = fit(tmp_path / "wide.csv")
    assert status == 0 and "Causal order" in out and "Skipped the bootstrap" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "absent.csv: No such file"),
        ([EXAMPLE, "--columns", "rain", "sunn"], "Did you mean 'sun'"),
        ([EXAMPLE, "--edge", "rain", "sun", "--exogenous", "sun"], "sun is exogenous"),
        ([EXAMPLE, "--effect", "rain", "harvets"], "Did you mean 'harvest'"),
        ([EXAMPLE, "--effect", "rain", "sun", "--replicates", 0], "needs resamples"),
        ([EXAMPLE, "--effect", "rain", "sun", "--between", 1, "wet"], "a finite number"),
        ([EXAMPLE, "--outcome", "harvets"], "Did you mean 'harvest'"),
        ([EXAMPLE, "--outcome", "sun", "--replicates", 0], "--outcome needs resamples"),
        ([EXAMPLE, "--lags", 100000], "--lags 100000 is more than the series has"),
        ([EXAMPLE, "--lags", 400], "too short for lags=400"),
        ([EXAMPLE, "--lags", 1, "--periods", "nan"], "--periods must be"),
        ([EXAMPLE, "--replicates", 10**7], "--replicates must be at most"),
        ([EXAMPLE, "--weights", "sun", "--method", "bang"], "--weights does not go"),
        ([EXAMPLE, "--hidden", "--lags", 1], "--hidden does not go with --lags"),
        ([EXAMPLE, "--feedback", "--keep-missing"], "--feedback does not go with --keep-missing"),
        ([EXAMPLE, "--feedback", "--method", "ica"], "--feedback needs the method discover"),
        ([EXAMPLE, "--no-hidden", "--method", "bang"], "--no-hidden does not go"),
        ([EXAMPLE, "--real-value", 99, "sun"], "no cell of 'sun'"),
        ([EXAMPLE, "--plot", "graph.bmp"], "must end in"),
        ([EXAMPLE, "--output", EXAMPLE], "would replace the input"),
        ([EXAMPLE, "--prior", EXAMPLE], "not valid TOML or JSON"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(fit, arguments, message):
    status, out, err = fit(*arguments)
    assert (status, out) == (2, "") and message in err


@pytest.mark.parametrize("closed", [["stdout"], ["stdout", "stderr"]])
def test_a_closed_pipe_ends_the_command_unless_a_file_is_wanted(
    closed, fit, tmp_path, monkeypatch, optimized
):
    def into_closed_pipes(*arguments):
        with contextlib.ExitStack() as stack, monkeypatch.context() as patch:
            for name in closed:
                reader, writer = os.pipe()
                os.close(reader)
                patch.setattr(sys, name, stack.enter_context(open(writer, "w", buffering=1)))
            return fit(*arguments)[0]

    assert into_closed_pipes(EXAMPLE, "--replicates", 0) == 141
    header, *rows = EXAMPLE.read_text().splitlines()
    noted = tmp_path / "noted.csv"
    noted.write_text("\n".join([f"id,{header}", *(f"p{k},{row}" for k, row in enumerate(rows))]))
    arguments = noted, "--replicates", 0, "--output"
    assert "Note:" in fit(*arguments, tmp_path / "read.json")[2]
    assert into_closed_pipes(*arguments, tmp_path / "unread.json") == 0
    assert (tmp_path / "unread.json").read_text() == (tmp_path / "read.json").read_text()


@pytest.mark.parametrize(
    ("code", "wants_file", "status"),
    [(errno.EINVAL, False, 141), (errno.EINVAL, True, 0), (errno.ENOSPC, True, 2)],
)
def test_windows_reports_a_closed_pipe_as_einval(
    code, wants_file, status, fit, tmp_path, monkeypatch
):
    class Failing(io.TextIOWrapper):
        def write(self, text):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr("jlingam.cli.fit.report", lambda options: print("A graph"))
    with Failing(open(tmp_path / "stdout", "wb")) as stream, contextlib.redirect_stdout(stream):
        flags = ["--output", tmp_path / "a.json"] if wants_file else []
        assert fit(EXAMPLE, *flags)[0] == status


def test_einval_from_a_path_is_no_closed_pipe(fit, monkeypatch):
    def open_bad_name(options):
        raise OSError(errno.EINVAL, "Invalid argument", "a?.csv")

    monkeypatch.setattr("jlingam.cli.fit.report", open_bad_name)
    assert fit("a?.csv") == (2, "", "jlingam: error: a?.csv: Invalid argument\n")


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_another_name_of_the_input_is_not_written(link, fit, tmp_path):
    data, alias = tmp_path / "data.csv", tmp_path / "DATA.csv"
    data.write_bytes(EXAMPLE.read_bytes())
    if not alias.exists():  # where case is ignored, it already is the same file
        link(data, alias)
    status, _, err = fit(data, "--output", alias)
    assert status == 2 and "would replace the input" in err
    assert alias.read_bytes() == EXAMPLE.read_bytes()


def test_help_imports_no_numerical_library():
    script = (
        "import contextlib, sys; from jlingam.cli import main\n"
        "with contextlib.suppress(SystemExit): main(['fit', '--help'])\n"
        "print({'jax', 'numpy', 'pandas', 'chardet'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "--encoding" in done.stdout and done.stdout.endswith("set()\n")


def test_ctrl_c_the_cache_and_the_core_dependencies(tmp_path):
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k} | {
        "XDG_CACHE_HOME": str(tmp_path)
    }
    without_extras = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "extras = ['matplotlib', 'networkx', 'openpyxl', 'pygraphviz'];"
        "sys.modules.update(dict.fromkeys(extras));"
        "from jlingam.cli import main; sys.exit(main())"
    )
    command = [
        sys.executable,
        "-c",
        without_extras,
        "fit",
        EXAMPLE,
        "--method",
        "direct",
        "--replicates",
        "1000000",
    ]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=environment
    ) as process:
        assert "500 rows" in process.stdout.readline()
        process.send_signal(signal.SIGINT)
        _, err = process.communicate(timeout=60)
    assert process.returncode == 130 and "Traceback" not in err
    assert any((tmp_path / "jlingam").iterdir())


WATCHED_RUN = """
import sys, jax
from jlingam.cli import main
lowered = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: lowered.append(fun_name) if "mlir" in event else None
)
main()
print("lowered", "jit(_fit)" in lowered, "loaded", {"optax", "tqdm"} & set(sys.modules))
"""


def test_a_second_run_of_another_length_lowers_no_fit_and_no_cache_means_none(
    fit, tmp_path, monkeypatch
):
    folder, shorter = tmp_path / "cache", tmp_path / "shorter.csv"
    shorter.write_text("\n".join(EXAMPLE.read_text().splitlines()[:-7]))
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    flags = ["--method", "direct", "--replicates", "0"]

    def run(*arguments):
        command = [sys.executable, "-c", WATCHED_RUN, "fit", *arguments, *flags]
        done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
        return done.stdout

    monkeypatch.setattr(os, "environ", environment)
    plain = fit(EXAMPLE, *flags, "--no-cache")[1]
    assert not list(folder.rglob("*"))
    assert "lowered True loaded set()" in run(shorter)
    assert run(EXAMPLE) == plain + "lowered False loaded set()\n"


def test_a_long_table_is_printed_whole():
    fit = jl.Fit.from_adjacency(np.tri(11, k=-1))
    assert fit.text().count(" -> x") == 55 and "15 more rows" in str(fit)
