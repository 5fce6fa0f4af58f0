"""Skies with local non-Gaussianity, from the model itself: Φ = Φ_L + f_NL (Φ_L² − ⟨Φ_L²⟩).

Φ_L is drawn on radial shells, squared on each, and integrated with α_l(r), as in Elsner & Wandelt (arXiv:0909.0009).
The estimator's templates play no part, so these skies test it.
"""

import numpy as np

from fnl_mpi.parallel import Team
from fnl_mpi.simulation.potential import potential_shells
from fnl_mpi.sphere import alm
from fnl_mpi.sphere.grid import Grid
from fnl_mpi.theory.cosmology import Cosmology


class LocalModel:
    """The part of the sky that is quadratic in Φ_L, for Gaussian skies of a given spectrum.

    spectrum: (nfield, nfield, lmax + 1) in μK², for T or T, E, B: the covariance C_l of the Gaussian sky a.
    Given a, Φ_L has the mean β C⁻¹ a and the covariance D − β C⁻¹ βᵀ. So ⟨Φ_L a⟩ = β, and the bispectrum
    is that of the theory even where C_l is the lensed spectrum. Φ_L has the multipoles from 2 to lmax.
    """

    def __init__(self, cosmology: Cosmology, spectrum: np.ndarray, team: Team) -> None:
        self.lmax = spectrum.shape[-1] - 1
        self._team = team
        self._grid = Grid.gauss_legendre(3 * self.lmax)
        self._nscalar = min(len(spectrum), 2)
        shells = potential_shells(cosmology, self.lmax, self._nscalar)
        signal = spectrum[: self._nscalar, : self._nscalar].transpose(2, 0, 1)
        mean = shells.beta @ np.linalg.pinv(signal, hermitian=True)
        scatter = _square_root(shells.covariance - mean @ shells.beta.transpose(0, 2, 1))

        mine = list(team.share(range(len(shells.r))))
        # Φ_lm on this rank's shells, from a_lm followed by one unit deviate for each of all the shells.
        self._conditional = np.concatenate([mean, scatter], axis=-1)[:, mine]
        self._projection = shells.projection[:, mine].transpose(1, 2, 0)

    def quadratic(self, gaussian_alm: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """a_NL = ∫ r² dr α_l(r) [Φ_L²]_lm(r), so that the sky is a + f_NL a_NL: (nfield, nalm) in μK, with no B.

        All ranks of the team call this with the same sky and generators in the same state, and get the same result.
        """
        ell, threads = alm.ell(self.lmax), self._team.threads
        if gaussian_alm.shape[-1] != len(ell):
            raise ValueError(f"the Gaussian sky must have the band limit of the spectrum, {self.lmax}")
        result = np.zeros(gaussian_alm.shape, dtype=complex)
        for potential, projection in zip(self._potential(gaussian_alm, rng), self._projection, strict=True):
            squared = self._grid.synthesis(potential[None], threads=threads) ** 2
            squared_alm = self._grid.adjoint_synthesis(squared, self.lmax, threads=threads, quadrature=True)
            result[: self._nscalar] += projection[:, ell] * squared_alm
        return self._team.sum(result)

    def _potential(self, gaussian_alm: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Φ_L on this rank's shells: complex64 (nshell, nalm). Every rank draws the deviates of all shells."""
        nshell, nsource = self._conditional.shape[1:]
        potential = np.zeros((nshell, gaussian_alm.shape[-1]), dtype=np.complex64)
        m = np.arange(self.lmax + 1)
        offsets = m * (2 * self.lmax + 1 - m) // 2
        for l in range(2, self.lmax + 1):
            entries = offsets[: l + 1] + l
            deviates = rng.normal(scale=0.5**0.5, size=(nsource - self._nscalar, 2 * l + 2)).view(complex)
            deviates[:, 0] = 2**0.5 * deviates[:, 0].real
            sources = np.concatenate([gaussian_alm[: self._nscalar].take(entries, axis=1), deviates])
            potential[:, entries] = (self._conditional[l] @ sources.view(float)).view(complex)
        return potential


def _square_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root of each matrix, without negative eigenvalues. It is unique, so all ranks agree on it."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.transpose(0, 2, 1)
