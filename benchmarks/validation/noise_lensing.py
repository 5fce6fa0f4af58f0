"""The lensing bias against lensed skies, and CAMB's accuracy in the spectra that they are made from."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.validation.noise_survey import GIVEN, Survey
from fnl_mpi.checks.self_check import self_check
from fnl_mpi.estimator.control import controlled_mean
from fnl_mpi.estimator.estimate import Estimator
from fnl_mpi.estimator.large_scales import LargeScalePower
from fnl_mpi.estimator.lensed import lensing_amplitude, partners
from fnl_mpi.estimator.normalization import with_simulations
from fnl_mpi.estimator.realizer import PURPOSE
from fnl_mpi.observation.draws import gaussian_sky, stream
from fnl_mpi.observation.lensing import Lens
from fnl_mpi.parallel import SERIAL
from fnl_mpi.pipeline.build import ensemble
from fnl_mpi.pipeline.montecarlo import make_realizations
from fnl_mpi.pipeline.normalization import normalize
from fnl_mpi.sphere import isotropic
from fnl_mpi.theory.build import build_templates
from fnl_mpi.theory.cosmology import Cosmology, camb_parameters, spectra
from fnl_mpi.theory.fisher import fisher_matrix
from fnl_mpi.theory.secondary import lensing_template


def lensed_skies(folder: Path, lmax: int, count: int = 10) -> dict[str, Any]:
    """Lensed realizations of Planck's scan and mask with 1/f noise, in temperature.

    Their skies are also filtered with no noise, lensed with the Tφ correlation of either sign. Half the difference has
    the bias for its mean, and far less scatter than the change from the unlensed sky, above all once the sky's power on
    large scales is regressed out. Then the realizations of either kind stand in for the user's simulations.
    """
    survey = Survey.of("planck", 2 ** round(np.log2(lmax / 2)), lmax, crossing=1.05)
    shutil.rmtree(folder, ignore_errors=True)
    survey.write(folder, np.zeros((1, 3), complex), np.random.default_rng(0))
    analysis = survey.analysis(folder, "output", GIVEN, count=count, lensed=True)
    model, work = analysis.model, make_realizations(analysis.model, analysis.work, SERIAL)
    normalization, experiment, lensing = normalize(model, work, SERIAL), model.experiment, model.design.lensing
    sky_filter, estimator = model.make_filter(SERIAL), Estimator(model.design, normalization)
    lens, (channel,) = Lens.of(Cosmology(), experiment.spectrum), experiment.channels
    opposite = replace(lens, root=lens.root * np.array([[1, 1], [-1, 1]])[..., None])
    shifts, controls, control = [], [], LargeScalePower(experiment)
    for index in range(count):
        sky = gaussian_sky(experiment.spectrum, stream(1, PURPOSE, index, "signal"))
        maps = (channel.signal(each(sky, stream(1, PURPOSE, index, "lens"))) for each in (lens, opposite))
        plus, minus = (estimator.results(estimator.statistics(sky_filter([each]).x))[0] for each in maps)
        shifts.append([(plus[key] - minus[key]) / 2 for key in ("fnl", "fnl_hardened")])
        controls.append(control(sky))
    keys = ("sigma", "sigma_hardened", "lensing_bias", "lensing_bias_error", "lensing_bias_hardened")
    found = {key: plus[key] for key in keys} | {"lmax": lmax, "self_check": self_check(normalization, 0, lensing)}
    mean = controlled_mean(np.array(shifts), np.array(controls))
    found |= {"shifts": shifts, "mean": mean.value.tolist(), "mean_error": mean.error.tolist()}
    gaussian = ensemble(model, work.realizations, list(range(count)))
    for name, skies in (("unlensed", gaussian), ("lensed", partners(gaussian))):
        own = with_simulations(normalization, skies)
        check = self_check(own, 0, lensing) or {}
        found[f"as {name} simulations"] = {"amplitude": lensing_amplitude(own, lensing)} | {
            key: check[key] for key in ("simulations_lensed", "problems")
        }
    return found


def camb_accuracy(lmax: int = 2500) -> dict[str, Any]:
    """For lensed realizations of that band limit: our spectra over those of a run with higher accuracy, less 1.

    And what that does to the local shape's lensing bias in T and E, for a whole sky with no noise.
    """
    import camb

    reach = lmax + 1000
    ours, parameters = spectra(Cosmology(), lmax), camb_parameters(Cosmology())
    parameters.set_for_lmax(reach + 1000, lens_potential_accuracy=8)
    parameters.set_accuracy(AccuracyBoost=1.5, lSampleBoost=1.5, lAccuracyBoost=1.5)
    results = camb.get_results(parameters)
    potential = results.get_lens_potential_cls(lmax, CMB_unit="muK", raw_cl=True).T
    modes = results.get_lensed_scalar_cls(lmax, CMB_unit="muK", raw_cl=True).T[2]
    rows = {"φφ": ours.potential_power, "Tφ": ours.potential[0], "Eφ": ours.potential[1]}
    rows["BB"] = ours.lensed[2, 2]
    bands = [slice(*pair) for pair in ((2, 30), (30, 100), (100, 300), (300, 1000), (1000, 2000), (2000, lmax))]
    inverse = isotropic.inverse(ours.lensed[:2, :2])
    templates = [lensing_template(each, 2) for each in (ours, replace(ours, potential=potential[1:]))]
    fisher = fisher_matrix([*build_templates(["local"], Cosmology(), inverse), *templates], inverse)[0]
    return {"bias_in_sigma": (fisher[1:] / np.sqrt(fisher[0])).tolist()} | {
        name: {f"{b.start}-{b.stop}": float(own[b] @ best[b] / (best[b] @ best[b]) - 1) for b in bands}
        for (name, own), best in zip(rows.items(), (*potential, modes), strict=True)
    }
