"""What `prepare` computes once and stores: the spectrum and the templates."""

import logging
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fnl_mpi.analysis.band_limit import sky_spectrum
from fnl_mpi.analysis.settings import Settings
from fnl_mpi.estimator.design import Design
from fnl_mpi.files.inputs import Inputs
from fnl_mpi.files.store import Record, digest
from fnl_mpi.filters.experiment import Experiment
from fnl_mpi.theory.build import build_templates
from fnl_mpi.theory.shapes import shape_names
from fnl_mpi.theory.template import Template

logger = logging.getLogger(__name__)

_TEMPLATE_FIELDS = ("name", "factors", "triples", "weights", "cancels")


@dataclass(frozen=True, eq=False)
class Theory:
    """spectrum: the sky's C_l up to the filter's band limit. templates: the shapes, then lensing if none is."""

    spectrum: np.ndarray
    templates: tuple[Template, ...]

    def to_record(self) -> Record:
        record: Record = {"theory/spectrum": self.spectrum, "theory/count": len(self.templates)}
        for index, template in enumerate(self.templates):
            record |= {f"theory/{index}/{name}": getattr(template, name) for name in _TEMPLATE_FIELDS}
        return record

    @classmethod
    def from_record(cls, record: Record) -> "Theory":
        templates = [
            Template(*(record[f"theory/{index}/{name}"] for name in _TEMPLATE_FIELDS))
            for index in range(record["theory/count"])
        ]
        return cls(record["theory/spectrum"], tuple(templates))

    @cached_property
    def checksum(self) -> str:
        return digest(self.spectrum, *(array for t in self.templates for array in (t.factors, t.triples, t.weights)))


def compute_theory(settings: Settings, inputs: Inputs) -> Theory:
    logger.info("Computing the spectrum and the templates up to l = %d", settings.estimator.lmax)
    spectrum = sky_spectrum(settings, inputs)
    shapes = [*settings.shapes, *([] if "lensing" in shape_names(settings.shapes) else ["lensing"])]
    weight = fisher_weight(make_experiment(settings, inputs, spectrum), settings)
    templates = build_templates(shapes, settings.cosmology, weight)
    terms = ", ".join(f"{template.name} {len(template.weights)}" for template in templates)
    logger.info("Filter band limit %d; separable terms: %s", spectrum.shape[-1] - 1, terms)
    return Theory(spectrum, tuple(templates))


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


def fisher_weight(experiment: Experiment, settings: Settings) -> np.ndarray:
    """(C_l + n/B_l²)⁻¹ of the fields and multipoles that the estimator uses, and zero for the others."""
    used = settings.used
    return experiment.inverse_covariance[: len(used), : len(used), : used.shape[1]] * used[:, None] * used[None, :]


def make_design(settings: Settings, theory: Theory) -> Design:
    return Design(theory.templates, len(settings.shapes), settings.steps)
