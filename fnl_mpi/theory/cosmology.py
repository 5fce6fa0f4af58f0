"""The cosmological model, and what CAMB computes from it: power spectra and transfer functions."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from fnl_mpi.errors import InputError
from fnl_mpi.theory.arguments import within

MAX_LMAX = 6000

# The values of lmax that spectra are computed to, and CAMB's lens_potential_accuracy for each. Lensing moves power
# from small scales to every l, so there is none below 2500; in the damping tail most of the power comes that way.
_LENSING_ACCURACY = {2500: 1, 4000: 4, MAX_LMAX: 6}
# The first of those is used only up to here. Beyond, its B modes are over 2% low.
_QUICK_LMAX = 2000

_UNITS = {"H0": "km / (s Mpc)", "mnu": "eV", "pivot_scalar": "1 / Mpc", "TCMB": "K"}
_POSITIVE = ("H0", "ombh2", "As", "pivot_scalar", "TCMB")
# Wider than the config's ranges, but no unit slip such as a percentage lies within them.
_RANGES = {"omch2": (0, 10), "mnu": (0, 20), "tau": (0, 2), "nnu": (0, 20), "ns": (-1, 3), "nrun": (-1, 1)}


@dataclass(frozen=True)
class Cosmology:
    """A flat cosmology, with CAMB's names and units. The defaults are those of Planck 2018."""

    H0: float = 67.36
    ombh2: float = 0.02237
    omch2: float = 0.12
    mnu: float = 0.06
    tau: float = 0.0544
    As: float = 2.1e-9
    ns: float = 0.9649
    pivot_scalar: float = 0.05
    nrun: float = 0.0
    nnu: float = 3.044
    w: float = -1.0
    TCMB: float = 2.7255

    def __post_init__(self) -> None:
        for name, given in list(vars(self).items()):
            low, high = _RANGES.get(name, (-np.inf, np.inf))
            value = within(given, f"cosmology.{name}", low, high, _UNITS.get(name, ""))
            if name in _POSITIVE and value <= 0:
                raise InputError(f"cosmology.{name} must be above 0, not {given}.")
            object.__setattr__(self, name, value)

    @classmethod
    def of(cls, given: "Cosmology | Mapping[str, Any] | None") -> "Cosmology":
        """From a mapping with some of the parameters' names. None is the default."""
        if given is None or isinstance(given, Cosmology):
            return given or cls()
        if not isinstance(given, Mapping):
            raise InputError(f"cosmology must be a Cosmology or a dict of its parameters, not {type(given).__name__}.")
        known = vars(cls())
        if unknown := [name for name in given if name not in known]:
            raise InputError(f"cosmology.{unknown[0]} is unknown. The parameters are {', '.join(known)}.")
        return cls(**given)

    def potential_power(self, k: np.ndarray) -> np.ndarray:
        """P(k) of Φ = (3/5) ζ in Mpc³, for k in 1/Mpc: (9/25) 2π² A_s k⁻³ (k/k₀)^(n_s − 1 + ½ n_run ln k/k₀)."""
        log_k = np.log(k / self.pivot_scalar)
        return 9 / 25 * 2 * np.pi**2 * self.As / k**3 * np.exp((self.ns - 1 + self.nrun * log_k / 2) * log_k)


@dataclass(frozen=True, eq=False)
class Spectra:
    """C_l from l = 0, zero below l = 2.

    lensed, unlensed: (3, 3, lmax + 1) for T, E, B, in μK².
    potential: (2, lmax + 1), the cross spectra C^Tφ and C^Eφ with the lensing potential, in μK.
    potential_power: (lmax + 1,), C^φφ.
    """

    lensed: np.ndarray
    unlensed: np.ndarray
    potential: np.ndarray
    potential_power: np.ndarray


def spectra(cosmology: Cosmology, lmax: int) -> Spectra:
    """CAMB's power spectra up to lmax."""
    if lmax > MAX_LMAX:
        raise InputError(f"lmax = {lmax} is above the limit of {MAX_LMAX}: lower it.")
    steps = list(_LENSING_ACCURACY)[int(lmax > _QUICK_LMAX) :]
    whole = _spectra(cosmology, min(step for step in steps if step >= lmax))
    return Spectra(*(table[..., : lmax + 1].copy() for table in vars(whole).values()))


@lru_cache(maxsize=8)
def _spectra(cosmology: Cosmology, lmax: int) -> Spectra:
    with camb_faults():
        import camb

        parameters = camb_parameters(cosmology)
        parameters.set_for_lmax(lmax, lens_potential_accuracy=_LENSING_ACCURACY[lmax])
        results = camb.get_results(parameters)
        lensed = results.get_lensed_scalar_cls(lmax, CMB_unit="muK", raw_cl=True)
        unlensed = results.get_unlensed_scalar_cls(lmax, CMB_unit="muK", raw_cl=True)
        potential = results.get_lens_potential_cls(lmax, CMB_unit="muK", raw_cl=True)
    if not (np.isfinite(lensed).all() and (lensed[2:, :2] > 0).all()):
        raise InputError("[cosmology] gives power spectra that are not positive: check its values and their units.")
    return Spectra(_as_matrix(lensed), _as_matrix(unlensed), potential[:, 1:].T, potential[:, 0])


def _as_matrix(columns: np.ndarray) -> np.ndarray:
    """CAMB's columns TT, EE, BB, TE as (3, 3, lmax + 1)."""
    matrix = np.zeros((3, 3, len(columns)))
    matrix[0, 0], matrix[1, 1], matrix[2, 2], matrix[0, 1] = columns.T
    matrix[1, 0] = matrix[0, 1]
    return matrix


def camb_parameters(cosmology: Cosmology) -> Any:
    """A new CAMBparams for this cosmology."""
    import camb

    parameters = camb.set_params(**asdict(cosmology))
    parameters.Reion.Reionization = cosmology.tau != 0
    return parameters


@contextmanager
def camb_faults() -> Iterator[None]:
    """Turn CAMB's refusal of a cosmology into an InputError."""
    from camb.baseconfig import CAMBError, CAMBFortranError, CAMBValueError

    try:
        yield
    except (CAMBError, CAMBFortranError, CAMBValueError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"[cosmology] is refused by CAMB ({reason}): check its values and their units.") from error
