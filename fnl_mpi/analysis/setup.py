"""An analysis: its settings, data and ranks, and what all stages derive from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from fnl_mpi.analysis.cost import Workload
from fnl_mpi.analysis.folder import THEORY_KEY, Folder, file_checksum
from fnl_mpi.analysis.model import Theory, compute_theory, make_design, make_experiment
from fnl_mpi.analysis.settings import Settings, fingerprint
from fnl_mpi.analysis.sources import FileSource, Sky, Source
from fnl_mpi.config import Config
from fnl_mpi.estimator.design import Design
from fnl_mpi.files.inputs import Inputs
from fnl_mpi.files.memory import require_memory
from fnl_mpi.files.realizations import RealizationSet
from fnl_mpi.files.store import Fingerprint
from fnl_mpi.filters.base import Filter
from fnl_mpi.filters.experiment import Experiment
from fnl_mpi.filters.methods import make_filter
from fnl_mpi.parallel import Team


@dataclass(frozen=True, eq=False)
class Analysis:
    """Making one is collective over the world, and so is the first use of `theory` or of anything built on it.

    `variant` names a subfolder for the realizations of a filter other than the config's.
    """

    settings: Settings
    source: Source
    inputs: Inputs
    output: Path
    world: Team
    variant: str = ""

    @classmethod
    def start(cls, settings: Settings, source: Source, output: Path, world: Team) -> "Analysis":
        """Rank 0 reads the inputs, and the other ranks get its arrays."""
        world = world.with_threads(settings.parallel.threads)
        return cls(settings, source, world.on_root(source.inputs), output, world)

    @classmethod
    def of(cls, config: Config, world: Team) -> "Analysis":
        return cls.start(Settings.of(config), FileSource(config), config.output, world)

    def with_variant(self, settings: Settings, variant: str) -> "Analysis":
        """The same data and theory with other settings, and without the user's simulations."""
        other = replace(self, settings=settings, inputs=replace(self.inputs, simulations=[]), variant=variant)
        other.__dict__["theory"] = self.theory
        return other

    @cached_property
    def folder(self) -> Folder:
        of_templates, of_realizations = self.settings.of_templates(), self.settings.of_realizations()
        shared = self.inputs.fingerprint
        return Folder(self.output, shared | fingerprint(of_templates), shared | fingerprint(of_realizations))

    @cached_property
    def theory(self) -> Theory:
        return self.world.on_root(lambda: self.folder.theory(lambda: compute_theory(self.settings, self.inputs)))

    @cached_property
    def experiment(self) -> Experiment:
        return make_experiment(self.settings, self.inputs, self.theory.spectrum)

    @cached_property
    def design(self) -> Design:
        return make_design(self.settings, self.theory)

    @cached_property
    def realizations(self) -> RealizationSet:
        folder = self.output / (self.variant or "realizations")
        return RealizationSet(folder, self._fingerprint, self.settings.montecarlo.count)

    @cached_property
    def simulations(self) -> RealizationSet:
        """The user's simulated skies, after the filter and the cubic statistics."""
        skies = self.inputs.simulations

        def own(index: int) -> Fingerprint:
            return {f"simulated sky {index + 1}": " ".join(file_checksum(path) for path in skies[index])}

        return RealizationSet(self.output / "simulations", self._fingerprint, len(skies), own)

    def prepare(self) -> None:
        """Get the theory on every rank, and refuse an analysis that the node cannot hold."""
        needed = Workload.of(self.settings, self.experiment).memory_bytes(self.settings.parallel.ranks_per_team or 1)
        ranks = self.world.ranks_on_node
        self.world.on_root(lambda: require_memory(needed * ranks, f"The analysis, with {ranks} rank(s) on this node,"))

    def make_filter(self, team: Team) -> Filter:
        chosen = self.settings.filter
        options = {"tolerance": chosen.tolerance, "order": chosen.order, "max_steps": chosen.max_steps}
        return make_filter(self.experiment, team, method=chosen.method, **options)  # type: ignore[arg-type]

    def read_maps(self, sky: Sky, team: Team) -> list[np.ndarray]:
        return team.on_root(lambda: self.source.maps(self.inputs, sky))

    @property
    def _fingerprint(self) -> Fingerprint:
        return self.folder.realizations | {THEORY_KEY: self.theory.checksum}
