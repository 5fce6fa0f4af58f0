"""An opened analysis. A command takes from it what each stage needs."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

from fnl_mpi.cluster.memory import Room
from fnl_mpi.cluster.world import with_threads
from fnl_mpi.config import MAX_L, Config
from fnl_mpi.filters.selective import solved_subsets
from fnl_mpi.inputs.read import peek_pixels
from fnl_mpi.parallel import Team
from fnl_mpi.pipeline.data import Data, FileSource, Source
from fnl_mpi.pipeline.earlier import adaptations
from fnl_mpi.pipeline.folder import Folder
from fnl_mpi.pipeline.memory import Budget, Need, analysis_need
from fnl_mpi.pipeline.model import Model
from fnl_mpi.pipeline.settings import Settings
from fnl_mpi.pipeline.theory import compute_theory, make_experiment
from fnl_mpi.pipeline.work import Work
from fnl_mpi.sphere.pixelization import Pixelization


@dataclass(frozen=True, eq=False)
class Analysis:
    """Making one is collective over the world, and so is the first use of `model` or `work`."""

    settings: Settings
    data: Data
    folder: Folder
    world: Team
    budget: Budget

    @classmethod
    def start(
        cls, settings: Settings, source: Source, output: Path, world: Team, need: Need | None = analysis_need
    ) -> "Analysis":
        """Rank 0 reads the inputs and sends them to the others, unless the memory cannot meet the `need`."""
        world = with_threads(world, settings.parallel.threads)
        room = Room.measure(world.ranks_on_node)
        budget = Budget(need, settings, world.on_root(lambda: _pixels(source)), world, room)
        budget.require(settings.filter.lmax or settings.estimator.lmax)
        inputs = world.on_root(source.inputs)
        exact = all(channel.is_white and not channel.view.is_selective for channel in inputs.channels)
        subsets = solved_subsets([channel.view for channel in inputs.channels], settings.filter.lmax or MAX_L)
        settings = replace(settings, exact=exact, joined=tuple(map(len, subsets)))
        settings = replace(settings, **world.on_root(lambda: adaptations(settings, output, inputs.fingerprint)))
        budget = replace(budget, settings=settings)
        return cls(settings, Data(source, inputs), Folder.of(output, settings, inputs.fingerprint), world, budget)

    @classmethod
    def of(cls, config: Config, world: Team, need: Need | None = analysis_need) -> "Analysis":
        return cls.start(Settings.of(config), FileSource(config), config.output, world, need)

    @cached_property
    def model(self) -> Model:
        settings, inputs = self.settings, self.data.inputs
        compute = partial(compute_theory, settings, inputs, self.budget.require_here)
        theory = self.world.on_root(lambda: self.folder.theory(compute))
        return Model(settings, theory, make_experiment(settings, inputs, theory.spectrum))

    @cached_property
    def work(self) -> Work:
        checksum = self.model.theory.checksum
        return self.world.on_root(lambda: Work.of(self.folder, checksum, self.settings, self.data.inputs.simulations))

    def prepare(self) -> Model:
        """Get the model on every rank, and refuse an analysis that the node cannot hold."""
        self.budget.require(self.model.experiment.lmax)
        return self.model


def _pixels(source: Source) -> list[Pixelization]:
    if isinstance(source, FileSource):
        return peek_pixels(source.config)
    return [channel.pixels for channel in source.inputs().channels]
