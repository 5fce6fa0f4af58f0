"""σ and the linear term with coloured noise, lensed partners, splits and the user's skies, against plain scatter."""

from dataclasses import replace
from functools import cache

import numpy as np

from fnl_mpi.checks.self_check import self_check
from fnl_mpi.estimator.cubic import Cubic
from fnl_mpi.estimator.design import Design
from fnl_mpi.estimator.differences import with_differences
from fnl_mpi.estimator.ensemble import Ensemble
from fnl_mpi.estimator.estimate import Estimator
from fnl_mpi.estimator.lensed import partners, with_lensing
from fnl_mpi.estimator.normalization import Normalization, monte_carlo_normalization, with_simulations
from fnl_mpi.estimator.realization import Realization, Stream
from fnl_mpi.estimator.realizer import Realizer
from fnl_mpi.estimator.twin import Twin
from fnl_mpi.filters.methods import make_filter
from fnl_mpi.observation.draws import gaussian_sky, noise_map, observe
from fnl_mpi.sphere import alm
from fnl_mpi.sphere.grid import Grid
from fnl_mpi.theory.template import Template
from tests.filters.test_coloured import coloured
from tests.skies import small_experiment

LMAX, COUNT, GRID = 16, 60, Grid.gauss_legendre(40)
ELL = np.arange(LMAX + 1)


def squeezed(experiment, name):
    """The modulation of all scales by l = 2 and 3."""
    scale = np.sqrt(experiment.spectrum[0, 0])
    factors = np.array([[scale * (ELL < 4)], [scale * (ELL > 5)]])
    return Template(name, factors, np.array([[0, 1, 1]]), np.ones(1))


def modulated(sky, rng, threads=1):
    """Like lensing, this keeps the spectrum and modulates the small scales."""
    field = alm.scale(alm.white(rng, 1, 3), 0.16 * (np.arange(4) > 1))
    small = alm.scale(sky, 1.0 * (ELL > 5))
    product = GRID.synthesis(alm.scale(small, ELL + 0.5)) * (1 + GRID.synthesis(field))
    changed = GRID.adjoint_synthesis(product, LMAX, quadrature=True) / np.sqrt(1 + 0.16**2 * 12 / (4 * np.pi))
    return sky - small + alm.scale(changed, (ELL > 5) / (ELL + 0.5))


def ensemble(realizer, made):
    experiment, stream = realizer.experiment, Stream(made.__getitem__, len(made))
    return Ensemble(stream, realizer.design, Twin(experiment, 1, LMAX), experiment.inverse_covariance)


def realize(experiment, count=COUNT, **options):
    design = Design((squeezed(experiment, "one"), squeezed(experiment, "lensing")), 1)
    realizer = Realizer(experiment, make_filter(experiment, tolerance=0.01), design, **options)
    made = [realizer.gaussian(1, index, respond=True).to_record() for index in range(count)]
    model = ensemble(realizer, [Realization.from_record(each) for each in made])
    return realizer, model, monte_carlo_normalization(model, optimal=realizer.filter.optimal)


@cache
def with_colour():
    return realize(coloured(small_experiment(8, LMAX, noise=14.0), 14.0, -2.0), split=[0])


def maps_of(channels, sky, index):
    return observe(sky, channels, seed=2, purpose="test", index=index)


def assert_variance(values, variance, relative_error):
    squares = np.square(values) / variance
    assert abs(squares.mean() - 1) < 3.5 * np.hypot(squares.std() / np.sqrt(len(squares)), relative_error) < 0.5


def test_lensed_partners_give_the_variance_that_a_modulation_adds():
    experiment = small_experiment(8, LMAX, masked=False, uneven=False, noise=0.01, beam=0)
    realizer, model, gaussian = realize(experiment, 150, lens=modulated)
    lensed = Normalization.from_record(with_lensing(gaussian, model, partners(model)).to_record())
    cubic, rng, values = Cubic(realizer.design.statistics[:1]), np.random.default_rng(0), []
    for _ in range(1500):
        x = alm.scale(modulated(gaussian_sky(experiment.spectrum, rng), rng), experiment.inverse_covariance[0])
        values += list(cubic.values(x))
    assert lensed.covariance[0, 0] > 1.5 * gaussian.covariance[0, 0]
    assert_variance(values, lensed.covariance[0, 0], lensed.variance_error[0])


def test_with_coloured_noise_the_scatter_is_sigma_and_the_users_skies_give_it_too():
    realizer, _, normalization = with_colour()
    experiment, rng = realizer.experiment, np.random.default_rng(0)
    skies = (gaussian_sky(experiment.spectrum, rng) for _ in range(240))
    made = [realizer.from_maps(maps_of(experiment.channels, sky, index)) for index, sky in enumerate(skies)]
    values = [one.cubic[0] - alm.dot(normalization.linear[0], one.x) for one in made]
    assert_variance(values, normalization.covariance[0, 0], normalization.variance_error[0])
    assert self_check(normalization, 0, 1)["passed"]

    own = with_simulations(normalization, ensemble(realizer, made[:120]))
    ratio = (own.covariance - own.linear_variance)[0, 0] / normalization.covariance[0, 0]
    assert abs(ratio - 1) < 3.5 * np.hypot(own.variance_error[0], normalization.variance_error[0])
    assert own.variance_error[0] < np.sqrt(2 / 120)

    # The statistic is its own lensing template here, so a shift by F is that of lensed skies.
    for amplitude, lensed, passed in ((0, False, True), (1, True, True), (2.5, True, False)):
        scale = 10 * own.sigma(0) / np.sqrt(120)
        response = own.response * scale
        bias = response[:, 1] * amplitude
        shifted = replace(own, response=response, null=own.null + bias, hardening=None)
        found = self_check(replace(shifted, response_error=0 * response, variance_error=0 * own.variance_error), 0, 1)
        assert (found["simulations_lensed"], found["passed"]) == (lensed, passed), found


def test_differences_take_out_a_pattern_of_noise_that_the_model_lacks():
    count = 40
    realizer, model, plain = with_colour()
    normalization = Normalization.from_record(with_differences(plain, model, count).to_record())
    (channel,), rng = realizer.experiment.channels, np.random.default_rng(1)
    x, y, _ = channel.pixels.directions(np.arange(channel.pixels.npix)).T
    true = replace(channel, weight=(channel.weight / (1 + 8 * (x * y > 0.15))).astype(np.float32))
    estimator = Estimator(realizer.design, normalization)
    draws = ([noise_map(true, 0, seed=3, purpose="test", index=index)] for index in range(count))
    estimator.take_differences(realizer.filter(maps).x for maps in draws)
    skies = [realizer.filter(maps_of([true], gaussian_sky(realizer.experiment.spectrum, rng), i)).x for i in range(60)]
    # The error of ḡ is the part of each estimate that is linear in the sky.
    error = np.mean([realizer._cubic.gradients(sky)[0] for sky in skies], axis=0) - normalization.linear[0]
    missed = np.array([alm.dot(error - normalization.hardening.fits[0](error), sky) for sky in skies])
    before = Estimator(realizer.design, normalization)
    taken = np.array([estimator.statistics(sky).fitted[0] - before.statistics(sky).fitted[0] for sky in skies])
    assert np.std(missed - taken) < 0.4 * np.std(missed)
    assert normalization.hardening.covariance[0, 0] > plain.hardening.covariance[0, 0]


def test_the_plain_sigma_holds_the_error_of_a_measured_depth():
    """A depth from as few modes as g has would be as noisy as one difference."""
    realizer, model, exact = with_colour()
    assert with_differences(exact, model, 1).covariance[0, 0] == exact.covariance[0, 0]
    (channel,), made = realizer.experiment.channels, list(map(model.realizations.read, range(COUNT)))
    measured = replace(realizer.experiment, channels=(replace(channel, depth_modes=1),))
    found = with_differences(exact, ensemble(Realizer(measured, realizer.filter, realizer.design), made), 1)
    errors = np.array([one.noise[0] for one in made])
    products = np.array([[alm.dot(error, one.x) for one in made] for error in errors - errors.mean(axis=0)]) ** 2
    error = np.hypot(*((products.mean(axis) / products.mean()).std() for axis in (0, 1))) / np.sqrt(COUNT / 2)
    assert abs(products.mean() / (found.covariance - exact.covariance)[0, 0] - 1) < 3.5 * error < 1
