"""What `prepare` computes once and stores: the spectrum and the templates."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from fnl_mpi.inputs.read import Inputs
from fnl_mpi.observation.experiment import Experiment
from fnl_mpi.pipeline.band_limit import sky_spectrum
from fnl_mpi.pipeline.settings import Settings
from fnl_mpi.store.records import Record, digest
from fnl_mpi.theory.build import build_templates
from fnl_mpi.theory.shapes import shape_names
from fnl_mpi.theory.template import Template

logger = logging.getLogger(__name__)

_TEMPLATE_FIELDS = ("name", "factors", "triples", "weights", "cancels")
# A footprint couples the bispectrum from about this far above lmax into the range that is used.
LEAK_REACH = 64


@dataclass(frozen=True, eq=False)
class Theory:
    """spectrum: the sky's C_l up to the filter's band limit. templates: the shapes, then lensing if none is.

    uncut: the same templates on every multipole from 2, where `Design` needs them.
    """

    spectrum: np.ndarray
    templates: tuple[Template, ...]
    uncut: tuple[Template, ...]

    def to_record(self) -> Record:
        record: Record = {"theory/spectrum": self.spectrum, "theory/count": len(self.templates)}
        for index, template in enumerate(self.templates + self.uncut):
            record |= {f"theory/{index}/{name}": getattr(template, name) for name in _TEMPLATE_FIELDS}
            if template.correlation is not None:
                record[f"theory/{index}/correlation"] = template.correlation
        return record

    @classmethod
    def from_record(cls, record: Record) -> "Theory":
        count = record["theory/count"]
        templates = tuple(
            Template(
                **{name: record[f"theory/{index}/{name}"] for name in _TEMPLATE_FIELDS},
                correlation=record.get(f"theory/{index}/correlation"),
            )
            for index in range(2 * count)
            if f"theory/{index}/name" in record
        )
        return cls(record["theory/spectrum"], templates[:count], templates[count:])

    @cached_property
    def checksum(self) -> str:
        templates = self.templates + self.uncut
        return digest(self.spectrum, *(array for t in templates for array in (t.factors, t.triples, t.weights)))


def compute_theory(settings: Settings, inputs: Inputs, approve: Callable[[int], None] = lambda lmax: None) -> Theory:
    """On one thread, so that a lost file is made again with the same bits, and still matches the realizations.

    `approve` may refuse the filter's band limit, before the templates take their time.
    """
    import camb  # noqa: F401  The limit applies only to the libraries that are loaded.

    with threadpool_limits(1):
        return _compute_theory(settings, inputs, approve)


def _compute_theory(settings: Settings, inputs: Inputs, approve: Callable[[int], None]) -> Theory:
    logger.info("Computing the spectrum and the templates up to l = %d", settings.estimator.lmax)
    spectrum = sky_spectrum(settings, inputs)
    approve(spectrum.shape[-1] - 1)
    shapes = [*settings.shapes, *([] if "lensing" in shape_names(settings.shapes) else ["lensing"])]
    experiment, used, lmax = make_experiment(settings, inputs, spectrum), settings.used, settings.estimator.lmax
    templates, uncut = build_templates(shapes, settings.cosmology, fisher_weight(experiment, used)), []
    reach = lmax if settings.exact else min(experiment.lmax, lmax + LEAK_REACH)
    if (reach > lmax or not used[:, 2:].all()) and not experiment.is_isotropic:
        uncut = build_templates(shapes, settings.cosmology, fisher_weight(experiment, np.ones((len(used), reach + 1))))
    terms = ", ".join(f"{template.name} {len(template.weights)}" for template in templates)
    logger.info("Filter band limit %d; separable terms: %s", experiment.lmax, terms)
    return Theory(spectrum, tuple(templates), tuple(uncut))


def make_experiment(settings: Settings, inputs: Inputs, spectrum: np.ndarray) -> Experiment:
    """The model that the filter inverts.

    Where only one of T and E is used, it has no TE correlation. Otherwise the filter would draw on the other field,
    whose bispectrum the templates leave out there.
    """
    spectrum = spectrum.copy()
    if len(used := settings.used) == 2:
        lone = np.flatnonzero(used[0] != used[1])
        spectrum[0, 1, lone] = spectrum[1, 0, lone] = 0
    return Experiment.up_to(spectrum.shape[-1] - 1, inputs.channels, spectrum)


def fisher_weight(experiment: Experiment, used: np.ndarray) -> np.ndarray:
    """(C_l + n/B_l²)⁻¹ of the fields and multipoles that are `used`, and zero for the others."""
    return experiment.inverse_covariance[: len(used), : len(used), : used.shape[1]] * used[:, None] * used[None, :]
