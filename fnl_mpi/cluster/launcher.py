"""What the environment says about the program that started this process: mpiexec, srun, or neither."""

from collections.abc import Mapping
from dataclasses import dataclass

from fnl_mpi.errors import InputError

# Innermost first: an mpiexec inside a SLURM job starts its own helpers with srun, whose variables the ranks inherit.
_LAUNCHERS = (
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("a PMI launcher (MPICH's mpiexec, or srun --mpi=pmi2)", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
# Left by launchers that do not tell the size of the job: PMIx, MVAPICH, Cray, IBM, HPE and Flux.
_OTHER_MARKS = ("PMI_", "PMIX_", "MV2_COMM_WORLD_", "PALS_", "ALPS_APP_", "JSM_NAMESPACE_", "MPI_DRANK", "FLUX_TASK_")


@dataclass(frozen=True)
class Launch:
    """The launcher's own account of this process. `size` is None if it gives none."""

    name: str
    size: int | None
    rank: int


def find_launch(environ: Mapping[str, str]) -> Launch | None:
    """The launch that this process is part of, or None if it runs alone and needs no MPI."""
    if environ.get("FNL_MPI_SERIAL", "0") not in ("", "0"):
        return None
    for name, size_variable, rank_variable in _LAUNCHERS:
        size, rank = environ.get(size_variable, ""), environ.get(rank_variable, "")
        # The shell of `srun --pty` carries the size of its step, but the commands typed into it run alone.
        if size.isdecimal() and not (name == "srun" and "SLURM_PTY_PORT" in environ):
            return Launch(name, int(size), int(rank) if rank.isdecimal() else 0) if int(size) > 1 else None
    if any(variable.startswith(_OTHER_MARKS) for variable in environ):
        return Launch("an MPI launcher", None, 0)
    return None


def _by_srun(environ: Mapping[str, str]) -> bool:
    """Whether srun started this rank itself, with no mpiexec in between."""
    by_mpiexec = "OMPI_COMM_WORLD_SIZE" in environ or "MPI_LOCALNRANKS" in environ
    return "SLURM_STEP_NUM_TASKS" in environ and not by_mpiexec


def stops_by_abort(environ: Mapping[str, str]) -> bool:
    """Whether a rank that must stop has to call MPI_Abort for its exit code to be that of the job.

    MPICH's mpiexec kills the rest when one rank leaves, and may report the kill. srun and Open MPI pass the code on.
    """
    return not _by_srun(environ) and "OMPI_COMM_WORLD_SIZE" not in environ


def cannot_work(library: str, environ: Mapping[str, str]) -> bool:
    """Whether the library is sure to crash in MPI_Init under this launcher, too early for any message of ours.

    `library` is the text of MPI_Get_library_version, which for MPICH lists its build options.
    """
    offers_pmix = "PMIX_RANK" in environ
    offers_pmi = any(variable.startswith(("PMI_", "PALS_", "ALPS_")) for variable in environ)
    if library.startswith("Open MPI"):
        return _by_srun(environ) and not (offers_pmix or offers_pmi)
    if library.startswith("MPICH") and "configure:" in library:
        return offers_pmix and not offers_pmi and "pmix" not in library.lower()
    return False


def mismatch(launch: Launch, library: str) -> InputError:
    """The refusal of a launcher that the MPI library cannot talk to."""
    name = " ".join(library.splitlines()[0].split(",")[0].replace("Version:", "").split())
    if library.startswith("Open MPI"):
        cure = "Start it with Open MPI's own mpiexec, or with srun --mpi=pmix"
    else:
        cure = "Start it with the mpiexec that came with that library, or with srun --mpi=pmi2"
    return InputError(
        f"{launch.name} started {launch.size or 'several'} processes, but it does not match the MPI library that "
        f"mpi4py loaded ({name}), so they cannot find each other. {cure}. To use another library, set MPI4PY_LIBMPI "
        "to the path of its libmpi.so."
    )


def no_library(launch: Launch, reason: Exception) -> InputError:
    """The refusal of a parallel launch where mpi4py has no library to load."""
    return InputError(
        f"{launch.name} started {launch.size} processes, but there is no MPI library ({str(reason).splitlines()[0]}). "
        "On a cluster, load the site's MPI module. Elsewhere, run: pip install 'fnl-mpi[mpich]'"
    )
