import jax
import numpy as np
import pandas
import polars
import pytest

import jlingam as jl
from jlingam.base.spec import Spec
from jlingam.data.read import Method, read

ESTIMATORS = [
    jl.ica_lingam,
    jl.direct_lingam,
    jl.highdim_lingam,
    jl.discover,
    jl.bang,
    jl.mbang,
    jl.discover_hidden,
]


@pytest.fixture
def frame():
    return pandas.DataFrame(np.random.default_rng(0).laplace(size=(100, 4)), columns=list("wxyz"))


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f.assign(y=0.1), "Constant column 'y'"),
        (lambda f: f.assign(y=10 * f.x), "Collinear columns 'x', 'y':"),
        (lambda f: f.assign(z=f.x + f.y), "Collinear columns 'x', 'y', 'z':"),
        (lambda f: f.assign(x=f.x.where(f.index != 3)), "NaN.* column 'x', first in row 3"),
        (lambda f: f.assign(z=f.z.where(f.index != 3, np.inf)), "Infinity in column 'z'"),
        (lambda f: f.set_axis(list("wxxz"), axis=1), "Repeated name: column 'x'"),
        (lambda f: f.assign(w=["a", *f.w[1:]]), "column 'w' holds 'a'"),
        (
            lambda f: f.assign(w=pandas.date_range("2020", periods=100)),
            "Dates or times in column 'w'",
        ),
        (lambda f: f[:2], "Too few rows"),
        (lambda f: f.w, "shape"),
    ],
)
def test_every_estimator_names_the_trouble(frame, estimator, spoil, message):
    with pytest.raises(ValueError, match=message):
        estimator(spoil(frame))


def test_too_few_rows_names_the_estimator_to_use(frame):
    with pytest.raises(ValueError, match="Use discover or highdim_lingam"):
        jl.direct_lingam(frame[:4])
    with pytest.raises(ValueError, match="Collinear columns 'x', 'y'"):
        jl.discover(frame[:4].assign(y=10 * frame.x[:4]))


def test_a_binary_column_gets_a_warning(frame):
    with pytest.warns(jl.JlingamWarning, match="column 'y'.*continuous") as caught:
        read(frame.assign(y=frame.y > 0), Spec(), Method("test"))
    assert caught[0].filename == __file__


def test_every_kind_of_table_gives_the_same_values(frame):
    whole = np.rint(1000 * frame).astype(int)
    expected = (whole - whole.mean()) / whole.std(ddof=0)
    for table in (
        whole,
        whole.to_numpy(),
        whole + 10**12,
        polars.DataFrame(whole.to_dict("list")),
        whole.to_numpy().tolist(),
    ):
        np.testing.assert_allclose(
            read(table, Spec(), Method("test")).table.values[:100], expected, atol=1e-6
        )
    assert read(polars.DataFrame(whole.to_dict("list")), Spec(), Method("test")).names == tuple(
        "wxyz"
    )
    traced = jax.jit(lambda X: read(X, Spec(), Method("test")).table.values)(
        whole.to_numpy() * [1e20, 1, 1e-20, 1]
    )
    np.testing.assert_allclose(traced, expected, atol=1e-5)


def test_windows():
    series = np.arange(10).reshape(5, 2)
    assert jl.windows(series, 2, step=2).tolist() == [[0, 1, 2, 3], [4, 5, 6, 7]]
    assert jax.jit(lambda s: jl.windows(s, 4))(series[:, 0]).tolist() == [
        [0, 2, 4, 6],
        [2, 4, 6, 8],
    ]
