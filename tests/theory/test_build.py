import numpy as np
import pytest

from fnl_mpi.errors import InputError
from fnl_mpi.theory import selection
from fnl_mpi.theory.build import build_templates
from fnl_mpi.theory.cosmology import Cosmology, spectra
from fnl_mpi.theory.fisher import fisher_matrix
from fnl_mpi.theory.forecast import ideal_inverse_covariance
from fnl_mpi.theory.radial import radial_functions
from fnl_mpi.theory.shapes import LOCAL, PRIMORDIAL, Power, Shape
from fnl_mpi.theory.shells import dense_bispectra, mismatch, sampled_bispectrum
from fnl_mpi.theory.triangles import sample_triangles, whiten
from tests.theory import explicit

COSMOLOGY = Cosmology()


def assert_fits(template, shape, weight):
    """On every triangle. With 1 − r² ≤ 1e-4 a sample of 10⁴ triangles fixes the amplitude to about 1e-4."""
    truth = explicit.dense_bispectrum(shape, COSMOLOGY, template.lmax, len(weight))
    error, response = explicit.mismatch(explicit.bispectrum(template), truth, weight)
    assert error <= 1e-4
    assert response == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("fields", "lmin", "lmax"), [("T", 2, 4), ("T", 2, 64), ("T", 20, 48), ("TE", 2, 32)])
def test_templates_match_the_dense_integral(fields, lmin, lmax):
    weight = ideal_inverse_covariance(COSMOLOGY, lmax, fields, lmin=lmin)
    for template in build_templates(list(PRIMORDIAL), COSMOLOGY, weight):
        assert_fits(template, PRIMORDIAL[template.name], weight)


def test_factors_are_zero_where_a_field_is_not_used():
    weight = ideal_inverse_covariance(COSMOLOGY, 30, "TE", lmin=4)
    without_e = (np.arange(31) < 10) | (np.arange(31) > 20)
    weight[..., without_e] = 0
    weight[0, 0, without_e] = ideal_inverse_covariance(COSMOLOGY, 30, "T", lmin=4)[0, 0, without_e]
    templates = build_templates(["lensing", "local", "point_sources"], COSMOLOGY, weight)
    assert [template.name for template in templates] == ["lensing", "local", "point_sources"]
    for template in templates:
        assert not template.factors[..., :4].any()
        assert not template.factors[:, 1, without_e].any()
    assert_fits(templates[1], LOCAL, weight)


def test_positive_fnl_gives_the_negative_sachs_wolfe_bispectrum():
    """ΔT/T = −Φ/3 gives b = −6 f_NL (C₁C₂ + C₂C₃ + C₃C₁) / T_CMB. Other effects on these scales change its size."""
    lmax = 10
    weight = ideal_inverse_covariance(COSMOLOGY, lmax)
    (template,) = build_templates(["local"], COSMOLOGY, weight)
    power = spectra(COSMOLOGY, lmax).unlensed[:1, :1]
    limit = explicit.separable(np.array([-3 / 2.7255e6]), np.ones_like(power), power, power)
    error, amplitude = explicit.mismatch(limit, explicit.bispectrum(template), weight)
    assert error < 0.1
    assert 0.5 < amplitude < 1.5


def test_shapes_share_shells_but_local_stands_alone():
    weight = ideal_inverse_covariance(COSMOLOGY, 32)
    orthogonal, local, equilateral = build_templates(["orthogonal", "local", "equilateral"], COSMOLOGY, weight)
    (alone,) = build_templates(["local"], COSMOLOGY, weight)
    np.testing.assert_array_equal(orthogonal.factors, equilateral.factors)
    np.testing.assert_array_equal(local.factors, alone.factors)
    np.testing.assert_array_equal(local.weights, alone.weights)


def test_the_local_template_is_cheap_at_the_depth_of_planck():
    weight = ideal_inverse_covariance(COSMOLOGY, 2000, "T", 5, 38)
    (template,) = build_templates(["local"], COSMOLOGY, weight)
    band_limits = np.array([np.flatnonzero(factor[0])[-1] for factor in template.factors])
    assert len(template.weights) <= 20
    assert np.sum((band_limits / 2000) ** 3) <= 24
    assert not template.cancels

    triangles = sample_triangles(1.0 * (np.arange(2001) >= 2), 2**14, seed=99)
    radial = radial_functions(LOCAL, COSMOLOGY, 2000, 1)
    truth = dense_bispectra([LOCAL], whiten(radial.values, weight), radial.volume, triangles)[:, 0]
    assert mismatch(sampled_bispectrum(template, weight, triangles), truth) <= 1e-4


def test_a_users_copy_of_the_local_shape_gives_the_local_template():
    power = COSMOLOGY.potential_power
    copy = Shape("copy", [(0.5, power, lambda k: 2.0, Power(0.5, lambda k: np.sqrt(power(k))))])
    fisher = fisher_matrix(*built(["local", copy], 40))
    assert 1 - fisher[0, 1] ** 2 / (fisher[0, 0] * fisher[1, 1]) <= 4e-4  # two errors of 1e-4 at most, in amplitude
    assert fisher[1, 1] == pytest.approx(fisher[0, 0], rel=1e-3)


def built(shapes, lmax):
    weight = ideal_inverse_covariance(COSMOLOGY, lmax)
    return build_templates(shapes, COSMOLOGY, weight), weight


def test_the_running_shape_of_the_manual_is_fitted():
    running = Shape("running", [(1.0, lambda k: (k / 0.05) ** 0.3, Power(1), Power(1))])
    (template,), weight = built([running], 40)
    assert_fits(template, running, weight)


def test_a_shape_that_cannot_be_fitted_is_refused(monkeypatch):
    monkeypatch.setattr(selection, "_MAX_SHELLS", 1)
    with pytest.raises(InputError, match="'local' cannot be fitted"):
        built(["local"], 32)


def test_empty_requests_are_refused():
    with pytest.raises(InputError, match="twice"):
        built(["local", "local"], 8)
    with pytest.raises(InputError, match="zero on every triangle"):
        built([Shape("nothing", [(0.0, Power(0), Power(1), Power(1))])], 8)
    with pytest.raises(InputError, match="zero on every triangle"):
        build_templates(["local"], COSMOLOGY, ideal_inverse_covariance(COSMOLOGY, 9, lmin=9))
    with pytest.raises(InputError, match="lmin"):
        build_templates(["local"], COSMOLOGY, np.zeros((1, 1, 9)))
