"""F, the linear term and σ from Monte Carlo, against exact contractions of the bispectrum tensor."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from fnl_mpi.checks.self_check import self_check
from fnl_mpi.estimator.control import controlled_mean
from fnl_mpi.estimator.cubic import Cubic
from fnl_mpi.estimator.design import Design
from fnl_mpi.estimator.ensemble import Ensemble
from fnl_mpi.estimator.estimate import amplitudes
from fnl_mpi.estimator.large_scales import LargeScalePower
from fnl_mpi.estimator.normalization import Normalization, isotropic_normalization, monte_carlo_normalization
from fnl_mpi.estimator.realization import Realization, Stream
from fnl_mpi.estimator.realizer import PURPOSE, Realizer
from fnl_mpi.estimator.twin import Twin
from fnl_mpi.filters.methods import make_filter
from fnl_mpi.observation.draws import gaussian_sky, stream
from fnl_mpi.sphere import alm, isotropic
from fnl_mpi.theory.template import Template
from tests.dense import real_basis
from tests.estimator.gaunt import bispectrum_tensor, random_template
from tests.skies import small_experiment

LMAX, COUNT = 6, 300


@cache
def realizations(method, polarized, lmin, plain):
    experiment, nfield = small_experiment(4, 8, polarized=polarized, mask=np.arange(192) > 80), 2 if polarized else 1
    scale = np.sqrt(np.einsum("ffl->fl", experiment.spectrum))[:nfield, : LMAX + 1]
    signals = [random_template(seed, nfield, LMAX, name) for seed, name in enumerate(["one", "two", "lensing"])]
    # The first is squeezed, as the local shape is: it has a large linear term, and the hardening takes much of it.
    ell = np.arange(LMAX + 1) * np.ones((nfield, 1))
    signals[0] = Template("one", np.array([1 / (1 + ell) ** 2, ell > 1]), np.array([[0, 1, 1]]), np.array([20.0]))
    uncut = tuple(replace(signal, factors=signal.factors * scale) for signal in signals)
    cut = tuple(replace(signal, factors=signal.factors * (np.arange(LMAX + 1) >= lmin)) for signal in uncut)
    design = Design(cut, 2, (5,), uncut if lmin > 2 else (), plain)
    realizer = Realizer(experiment, make_filter(experiment, method=method), design)
    made = [realizer.gaussian(1, index, respond=index < 60 or method != "optimal") for index in range(COUNT)]
    return realizer, [Realization.from_record(one.to_record()) for one in made]


def normalized(realizer, made, **options):
    design, experiment = realizer.design, realizer.experiment
    weight = experiment.inverse_covariance[: design.nfield, : design.nfield, : LMAX + 1]
    weight = weight * design.signals[0].factors.any(axis=(0, 1))
    ensemble = Ensemble(
        Stream(made.__getitem__, len(made)), design, Twin(experiment, design.nfield, LMAX), weight, **options
    )
    return monte_carlo_normalization(ensemble, optimal=realizer.filter.optimal)


def monte_carlo(method, polarized, lmin=2, plain=False):
    return _monte_carlo(method, polarized, lmin, plain)


@cache
def _monte_carlo(method, polarized, lmin, plain):
    """The normalization, the exact F[t, s] = b_t · R R R b_s / 6 with the R of the same filter, and that R."""
    realizer, made = realizations(method, polarized, lmin, plain)
    design = realizer.design
    modes, _ = real_basis(design.nfield, LMAX)
    images = [realizer.filter.response(mode) for mode in modes]
    response = np.array([[alm.dot(mode, image) for image in images] for mode in modes])
    filtered = [
        np.einsum("abc,ia,jb,kc->ijk", tensor, *[response] * 3, optimize=True)
        for tensor in map(bispectrum_tensor, design.uncut or design.signals)
    ]
    exact = np.array([[(bispectrum_tensor(t) * right).sum() / 6 for right in filtered] for t in design.signals[:2]])
    return design, normalized(realizer, made), exact, response


@pytest.mark.parametrize(("method", "polarized"), [("optimal", False), ("optimal", True), ("ksw", False)])
def test_the_fisher_matrix_and_the_lensing_response_match_the_exact_ones(method, polarized):
    _, normalization, exact, _ = monte_carlo(method, polarized)
    found, error = normalization.response[:2], normalization.response_error[:2]
    assert np.all(np.diag(error) < 0.1 * np.diag(exact))
    assert np.all(np.abs(found - exact) < 4 * error)


@pytest.mark.parametrize("method", ["optimal", "ksw"])
def test_f_counts_the_triangles_below_lmin_that_the_mask_couples_in(method):
    _, normalization, exact, _ = monte_carlo(method, False, 4)
    assert np.all(np.abs(normalization.response[:2] - exact) < 4 * normalization.response_error[:2])
    squares = normalization.null[:, 0] ** 2 / normalization.covariance[0, 0]
    assert abs(squares.mean() - 1) < 4 * squares.std() / np.sqrt(COUNT)


def test_the_response_holds_the_triangles_above_lmax_that_the_mask_couples_in():
    experiment, top, ell = small_experiment(4, 8, mask=np.arange(192) > 110), 8, np.arange(9)
    factors = np.sqrt(experiment.spectrum[0, 0]) * np.array([[ell < 4], [ell > 3]])
    whole = Template("one", factors, np.array([[0, 1, 1]]), np.ones(1))
    design = Design((replace(whole, factors=factors[..., : LMAX + 1]),), 1, uncut=(whole,))
    realizer = Realizer(experiment, make_filter(experiment, method="ksw"), design)
    (found,) = realizer.gaussian(1, 0, respond=True).responses
    sky = gaussian_sky(experiment.spectrum, stream(1, PURPOSE, 0, "signal"))
    modes, _ = real_basis(1, top)
    weighted = [alm.dot(mode, isotropic.Isotropic(isotropic.inverse(experiment.spectrum))(sky)) for mode in modes]
    images = np.array([alm.resize(realizer.filter.response(mode), LMAX) for mode in modes])
    exact, without = (
        np.einsum("ijk,j,k,ifn->fn", bispectrum_tensor(template), weighted, weighted, images, optimize=True) / 2
        for template in (whole, replace(whole, factors=factors * (ell <= LMAX)))
    )
    assert np.abs(found - exact).max() < 1e-4 * np.abs(exact).max() < 1e-3 * np.abs(exact - without).max()


@pytest.mark.parametrize("polarized", [False, True])
def test_cross_pairs_give_f_with_no_second_solve(polarized):
    realizer, made = realizations("optimal", polarized, 2, False)
    normalization = normalized(realizer, [replace(one, responses=[]) for one in made])
    exact = monte_carlo("optimal", polarized)[2]
    assert normalization.fisher_count == 0
    assert np.all(np.diag(normalization.response_error)[:2] < 0.1 * np.diag(exact))
    assert np.all(np.abs(normalization.response[:2] - exact) < 4 * normalization.response_error[:2])


@pytest.mark.parametrize(("polarized", "plain"), [(False, False), (True, False), (False, True)])
def test_the_linear_term_misses_the_exact_one_by_its_stated_error(polarized, plain):
    """With the optimal filter x has the covariance R, which gives the mean of g and the harm of an error in it."""
    design, _, _, response = monte_carlo("optimal", polarized, 2, plain)
    realizer, made = realizations("optimal", polarized, 2, plain)
    exact, modes = (
        np.einsum("abc,bc->a", bispectrum_tensor(design.signals[0]), response) / 2,
        real_basis(design.nfield, LMAX)[0],
    )
    parts = [normalized(realizer, made[start : start + 20], harden=False) for start in range(0, COUNT, 20)]
    errors = np.array([[alm.dot(mode, part.linear[0]) for mode in modes] for part in parts]) - exact
    ratios = np.einsum("pa,ab,pb->p", errors, response, errors) / np.mean([part.linear_variance[0] for part in parts])
    assert abs(ratios.mean() - 1) < 4 * ratios.std(ddof=1) / np.sqrt(len(parts)) < 1


@pytest.mark.parametrize(("method", "polarized"), [("optimal", False), ("ksw", False)])
def test_the_hardened_response_is_the_exact_one(method, polarized):
    """h·x is the cubic form Σ (u·g)(v·x), whose mean on the sky's bispectrum is a contraction of tensors."""
    design, normalization, exact, response = monte_carlo(method, polarized)
    undamped = [replace(fit, gains=np.ones_like(fit.gains)) for fit in normalization.hardening.fits]
    template, hardening = (
        design.statistics[0],
        normalized(*realizations(method, polarized, 2, False), fits=undamped).hardening,
    )
    modes, _ = real_basis(design.nfield, LMAX)
    cubic, fit = Cubic([template]), hardening.fits[0]
    assert len(fit.names) > 1
    # The weights θ of g[x] are quadratic in x, so each is a matrix; g's own L < 2 has no part in the tensors.
    theta = np.array([[fit.gains * fit.amplitudes(fit.probe(cubic.gradients(a + b)[0])) for b in modes] for a in modes])
    own = np.einsum("aak->ak", theta) / 4
    matrices = (theta - own[:, None] - own[None]) / 2
    vectors = np.array([[alm.dot(mode, vector) for vector in fit.vectors] for mode in modes])
    for signal, whole in enumerate(design.signals):
        sky = np.einsum("abc,ia,jb,kc->ijk", bispectrum_tensor(whole), *[response] * 3, optimize=True)
        lost = np.einsum("ijp,kp,ijk->", matrices, vectors, sky, optimize=True)
        assert abs(hardening.response[0, signal] - exact[0, signal] + lost) < 4 * hardening.response_error[0, signal]
        assert signal or lost > 4 * hardening.response_error[0, 0]


def test_the_null_skies_scatter_as_sigma_says_at_each_lmax():
    _, normalization, _, _ = monte_carlo("optimal", False)
    for index in (0, 1, 3, 4):
        squares = normalization.null[:, index] ** 2 / normalization.covariance[index, index]
        assert abs(squares.mean() - 1) < 4 * squares.std() / np.sqrt(COUNT)


def test_the_isotropic_normalization_matches_the_gaunt_sum():
    experiment, template = small_experiment(4, LMAX, masked=False, uneven=False), random_template(0, 1, LMAX)
    weight = experiment.inverse_covariance[0, 0][real_basis(1, LMAX)[1][1]]
    exact = np.einsum("abc,a,b,c->", bispectrum_tensor(template) ** 2, weight, weight, weight) / 6
    normalization = isotropic_normalization(Design((template,), 1), experiment, experiment.inverse_covariance)
    assert normalization.response[0, 0] == pytest.approx(exact)
    assert normalization.sigma(0) == pytest.approx(exact**-0.5)


@pytest.mark.parametrize("method", ["optimal", "ksw"])
def test_the_joint_fit_separates_a_mixture_and_the_bias_is_that_of_lensing(method):
    design, normalization, _, _ = monte_carlo(method, False)
    cubic = np.nan_to_num(normalization.response) @ [3.0, -2.0, 1.0]
    first, second = amplitudes(cubic, 0 * cubic, design, normalization)
    assert [first["fnl_joint_corrected"], second["fnl_joint_corrected"]] == pytest.approx([3, -2])
    assert first["fnl_corrected"] == pytest.approx(3 - 2 * first["fisher_matrix"]["two"] / first["fisher"])
    assert [row["lmax"] for row in first["by_lmax"]] == [5, 6]


def test_a_normalization_survives_its_record():
    normalization = monte_carlo("optimal", False)[1]
    again = Normalization.from_record(normalization.to_record())
    np.testing.assert_equal(again.to_record(), normalization.to_record())
    assert len(again.hardening.fits) == len(again.linear) == 5


def test_the_self_check_catches_a_bias_a_wrong_sigma_and_a_noisy_f():
    sound = monte_carlo("optimal", False)[1]
    spread = np.sqrt(np.diag(sound.covariance))
    sound = replace(
        sound,
        null=np.random.default_rng(0).normal(size=sound.null.shape) * spread,
        pair_variance=0 * sound.pair_variance,
        response_error=0 * sound.response,
        hardening=None,
    )
    assert not self_check(sound, 0)["problems"]
    faults = {
        "mean f_NL": replace(sound, null=sound.null + 0.4 * spread),
        "scatter": replace(sound, null=1.3 * sound.null),
        "F is known only": replace(sound, response_error=0.1 * sound.response),
    }
    for words, faulty in faults.items():
        (problem,) = self_check(faulty, 0)["problems"]
        assert words in problem


def test_the_control_has_mean_zero_and_its_regression_keeps_the_mean():
    experiment, rng = small_experiment(8, 20), np.random.default_rng(0)
    power = LargeScalePower(experiment)
    control = np.array([power(gaussian_sky(experiment.spectrum, rng)) for _ in range(1000)])
    assert abs(control.mean()) < 4 * control.std() / np.sqrt(1000)
    mean = controlled_mean(5 + 10 * control + rng.normal(size=1000) / 10, control)
    assert mean.error == pytest.approx(0.1 / np.sqrt(1000), rel=4 / np.sqrt(2000))
    assert abs(mean.value - 5) < 4 * mean.error
