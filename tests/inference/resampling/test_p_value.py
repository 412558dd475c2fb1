import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ncx2, norm

import jlingam as jl

SIGMA2 = np.geomspace(1 / 9, 9, 13)


def chances(psi):
    return norm.sf(psi(SIGMA2) / np.sqrt(SIGMA2))


@pytest.mark.parametrize(("h", "x64"), [(1, False), (2, False), (3, False), (3, True)])
def test_agrees_with_scaleboot(fixtures, h, x64):
    reference = json.loads((fixtures / "scaleboot.json").read_text())
    cases = reference["cases"]
    with jax.enable_x64(x64):
        result = jax.device_get(
            jl.multiscale_p_value(
                [c["counts"] for c in cases], 500, 1000 / np.array(reference["sizes"]), h=h
            )
        )
    for k, case in enumerate(cases):
        best = case["models"][case["best"]]
        assert result.models[result.model[k]].name == case["best"]
        assert result.p_value[k] == pytest.approx(best["p_value"][h - 1], abs=2e-4)
        np.testing.assert_allclose(result.beta[k, : len(best["beta"])], best["beta"], atol=5e-3)
        np.testing.assert_allclose(
            result.deviance[k],
            [case["models"][m.name]["deviance"] for m in result.models],
            atol=0.01,
        )


@pytest.mark.parametrize(
    ("distance", "curvature"), [(-1.96, 0), (-1.2, 0.3), (0.8, 0.2), (1, -0.3)]
)
def test_selective_p_values_have_their_closed_form(distance, curvature, precision):
    counts = np.rint(1e5 * chances(lambda s2: distance + curvature * s2))
    z = distance - curvature
    inside, outside = 1 - norm.cdf(z) / norm.cdf(z - distance), norm.sf(z) / norm.cdf(distance - z)
    found = jl.multiscale_p_value(counts, 1e5, SIGMA2).selective_p_value
    assert found == pytest.approx(inside if distance < 0 else outside, abs=2e-3)


def test_selective_p_values_are_calibrated_among_chosen_hypotheses():
    """The mean is on the boundary of a ball in 4 dimensions, so the chances are chi-square."""
    rng, radius = np.random.default_rng(0), 6
    lengths = ncx2.rvs(4, radius**2, size=4000, random_state=rng)
    chosen = lengths[lengths < radius**2][:1500, None]
    counts = rng.binomial(1000, ncx2.cdf(radius**2 / SIGMA2, 4, chosen / SIGMA2))
    result = jl.multiscale_p_value(counts, 1000, SIGMA2, models=[jl.inference.polynomial(2)])
    assert 0.03 < (result.selective_p_value > 0.95).mean() < 0.07 < (result.p_value > 0.95).mean()


def test_a_p_value_that_contradicts_a_unanimous_bootstrap_is_marked():
    counts = np.random.default_rng(0).binomial(50, chances(lambda s2: -2.5 * s2**0.4), (1500, 13))
    counts[0] = [45, 10] * 6 + [45]
    result = jl.multiscale_p_value(counts, 50, SIGMA2)
    marked = np.array([line[-1].isalpha() for line in result.text().splitlines()[1:1501]])
    absurd = np.asarray((result.bootstrap_probability == 1) & (result.p_value < 0.05))
    assert absurd.any() and marked[absurd].all()
    assert marked[np.asarray(result.standard_error) > 0.1].all() and not marked.all()
    assert repr(result).splitlines()[1].endswith("misfit") and "misfit: the psi" in repr(result)


def test_a_users_own_psi_needs_no_derivative():
    model = jl.inference.PsiModel(
        "log", lambda s2, beta: beta[0] + beta[1] * jnp.log(s2), [(0.0, 0.0)]
    )
    counts = np.rint(1e5 * chances(lambda s2: 0.8 + 0.1 * np.log(s2)))
    result = jl.multiscale_p_value(counts, 1e5, SIGMA2, h=4, models=[model])
    assert result.p_value == pytest.approx(norm.sf(0.8 + 0.1 * (-2 - 2 - 8 / 3)), abs=1e-3)
    with pytest.raises(ValueError, match="was not saved"):
        jl.io.from_json(jl.io.to_json(result)).models[0].psi(1.0, result.beta)


def test_standard_error_and_fit_test_are_calibrated():
    counts = np.random.default_rng(0).binomial(1000, chances(lambda s2: 0.7 + 0.2 * s2), (1500, 13))
    counts[0] = [500, 100] * 6 + [500]
    result = jl.multiscale_p_value(counts, 1000, SIGMA2, models=[jl.inference.polynomial(2)])
    assert result.standard_error[1:].mean() == pytest.approx(
        float(result.p_value[1:].std()), rel=0.1
    )
    assert not result.fits[0] and 0.97 < result.fits.mean() < 1


def test_averaging_uses_akaike_weights(fixtures):
    reference = json.loads((fixtures / "scaleboot.json").read_text())
    models = reference["cases"][1]["models"].values()
    weights = np.exp([-m["deviance"] / 2 - len(m["beta"]) for m in models])
    z = np.average([norm.isf(m["p_value"][2]) for m in models], weights=weights)
    average = jax.jit(
        lambda counts: jl.multiscale_p_value(
            counts, 500, 1000 / np.array(reference["sizes"]), average=True
        )
    )
    assert average(jnp.array(reference["cases"][1]["counts"])).p_value == pytest.approx(
        norm.sf(z), abs=1e-3
    )


def test_extreme_counts_stay_finite():
    rng = np.random.default_rng(1)
    counts = rng.binomial(
        500, 10 ** rng.uniform(-4, -2, (42, 1)) * SIGMA2 ** rng.uniform(0, 2, (42, 1))
    )
    counts[:21] = 500 - counts[:21]
    counts[0], counts[1] = 0, 500
    result = jl.multiscale_p_value(counts, 500, SIGMA2)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
    assert result.p_value[:2].tolist() == [0, 1] and result.degenerate[:2].all()


@pytest.mark.parametrize(
    ("counts", "sigma2", "message"),
    [
        ([1, 20], [1, 2], "between 0 and replicates"),
        ([1, 2], [1, -2], "positive"),
        ([1, 2], [1, 2, 3], "one for each"),
    ],
)
def test_bad_counts_are_refused(counts, sigma2, message):
    with pytest.raises(ValueError, match=message):
        jl.multiscale_p_value(counts, 10, sigma2)


def test_no_hypotheses_give_no_p_values():
    assert jl.multiscale_p_value(np.zeros((0, 2)), 100, [0.5, 2.0]).p_value.shape == (0,)
