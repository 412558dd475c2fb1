import json

import numpy as np
import pandas
import pytest

import jlingam as jl
from jlingam.cli import main
from jlingam.cli.inputs import recordings

DAYS = pandas.date_range("2021-01-04", periods=60)


def stretches(tmp_path, times, rows=slice(None), group=None, **columns):
    """Return the steps that each recording of such a file holds."""
    steps = np.arange(60)
    frame = pandas.DataFrame({"time": times, "a": steps + 0.5, "b": np.cos(steps), **columns})
    frame.iloc[rows].to_csv(tmp_path / "series.csv", index=False)
    table = jl.read_table(tmp_path / "series.csv", keep_missing=True)
    parts = recordings(table, 2, group, [])
    assert all(part.columns == ("a", "b") for part in parts)
    return [part[:, 0].astype(int).tolist() for part in parts]


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.strftime("%d/%m/%Y"),
        DAYS.strftime("%m/%d/%y %H:%M"),
        DAYS.strftime("%Y%m%d"),
        pandas.bdate_range("2021-01-04", periods=60),
        pandas.date_range("2001-01-01", periods=60, freq="MS").strftime("%b %Y"),
        pandas.period_range("2001Q1", periods=60, freq="Q"),
        np.arange(60) * 0.72,
    ],
    ids=lambda times: str(times[1]),
)
def test_reversed_unsorted_and_missing_steps_are_noticed(tmp_path, times, recwarn):
    whole, shuffled = [list(range(60))], np.random.default_rng(0).permutation(60)
    assert stretches(tmp_path, times) == whole and not any(
        "The time" in str(w.message) for w in recwarn
    )
    for rows, expected, words in [
        (slice(None, None, -1), whole, "reversed"),
        (shuffled, whole, "sorted"),
        (np.r_[:20, 23:60], [list(range(20)), list(range(23, 60))], "missing"),
    ]:
        assert stretches(tmp_path, times, rows) == expected
        assert any(words in str(warning.message) for warning in recwarn)


def test_groups_and_incomplete_rows_end_a_recording(tmp_path, quiet):
    times, who = DAYS[:30].repeat(2), ["ann", "bo"] * 30
    assert stretches(tmp_path, times, group="who", who=who) == [
        list(range(k, 60, 2)) for k in (0, 1)
    ]
    with pytest.raises(ValueError, match="repeats its times.*--group"):
        stretches(tmp_path, times)
    gap = np.where(np.arange(60) == 10, np.nan, np.cos(np.arange(60)))
    assert stretches(tmp_path, DAYS, b=gap) == [list(range(10)), list(range(11, 60))]


def test_a_variable_named_like_a_clock_stays(quiet):
    values = np.random.default_rng(0).normal(size=(50, 2))
    (part,) = recordings(jl.io.table.NamedTable(values, ("t", "day"), ()), 2, None, [])
    np.testing.assert_array_equal(part, values)


def test_each_flag_gives_its_estimators_graph(tmp_path, capsys):
    noise = np.random.default_rng(0).laplace(size=(602, 4))
    frame = pandas.DataFrame(noise[2:], columns=list("abcd")).assign(b=lambda f: f.b + f.a)
    files = {
        "--lags=3": frame.assign(
            d=frame.d + noise[:-2, 2], date=pandas.date_range("2020", periods=600)
        )[::-1],
        "--group=site": frame.assign(site=[3, 1, 2] * 200),
        "--keep-missing": frame.mask(np.random.default_rng(1).random((600, 4)) < 0.2),
    }
    for flag, rows in files.items():
        rows.to_csv(tmp_path / "table.csv", index=False)
        outputs = "--replicates=0", "--json", f"--ranking={tmp_path / 'ranked.csv'}"
        assert main(["fit", str(tmp_path / "table.csv"), flag, *outputs]) == 0
        text = capsys.readouterr().out
        edges = [(edge["cause"], edge["effect"]) for edge in json.loads(text)["edges"]]
        assert edges == [("a", "b")] + [("c[t-2]", "d")] * (flag == "--lags=3")
        assert jl.io.from_json(text).names == tuple("abcd")
        ranked = pandas.read_csv(tmp_path / "ranked.csv")
        assert set(zip(ranked.cause, ranked.effect[: len(edges)], strict=False)) == set(edges)
        assert len(ranked) == 12 + 48 * (flag == "--lags=3")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--lags", "0"], "at least 1"),
        (["--lags", "2", "--method", "ica"], "need the method discover"),
        (["--keep-missing", "--drop-missing"], "not both"),
        (["--ranking", "ranked.json"], "must end in .csv"),
        (["--ranking", "a.csv", "--output", "./a.csv"], "the same file"),
        (["--group", "rian"], "Did you mean 'rain'"),
    ],
)
def test_flags_that_cannot_work_are_refused(flags, message, capsys, request):
    assert main(["fit", str(request.config.rootpath / "examples/garden.csv"), *flags]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("labels", "flags", "groups"),
    [
        (["1.1", "1.10", "007"], [], ["1.1", "1.10", "007"]),
        (["None", "NA", "nan"], [], ["None", "NA", "nan"]),
        (["None", "", "High", "1e3"], ["--drop-missing"], ["None", "High", "1e3"]),
    ],
)
def test_a_label_is_text_as_it_was_typed(labels, flags, groups, tmp_path, capsys):
    values = np.random.default_rng(0).laplace(size=(200 * len(labels), 4))
    pandas.DataFrame(values, columns=list("abcd")).assign(site=labels * 200).to_csv(
        file := tmp_path / "table.csv", index=False
    )
    assert main(["fit", str(file), "--group=site", "--replicates=0", "--json", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["groups"] == groups


def test_the_command_says_when_it_read_no_time():
    with pytest.warns(jl.JlingamWarning, match="file order"):
        recordings(jl.io.table.NamedTable(np.eye(9, 2), ("a", "b"), ()), 2, None, [])
