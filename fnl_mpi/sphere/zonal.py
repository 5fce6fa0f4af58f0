"""Functions of the angle from a centre: f(μ) = Σ (2l+1)/4π f_l P_l(μ)."""

import ducc0
import numpy as np

_M0 = {"mval": np.zeros(1, dtype=np.uint64), "mstart": np.zeros(1, dtype=np.uint64)}


class Zonal:
    """Between windows f_l and their profiles, on the nodes that integrate a product of this degree exactly."""

    def __init__(self, degree: int) -> None:
        self._theta, self._weights = ducc0.misc.GL_thetas(degree // 2 + 1), ducc0.misc.GL_weights(degree // 2 + 1, 1)

    def profile(self, window: np.ndarray, spin: int = 0) -> np.ndarray:
        """With spin 2 it is the Q of an E mode, whose U is zero."""
        alm = np.zeros((2 if spin else 1, len(window)), np.complex128)
        alm[0] = window * _norm(len(window) - 1)
        return ducc0.sht.alm2leg(alm=alm, lmax=len(window) - 1, theta=self._theta, spin=spin, **_M0)[0, :, 0].real

    def window(self, profile: np.ndarray, lmax: int) -> np.ndarray:
        leg = (profile * self._weights).astype(np.complex128)[None, :, None]
        return ducc0.sht.leg2alm(leg=leg, lmax=lmax, theta=self._theta, **_M0)[0].real / _norm(lmax)


def squared_kernel(window: np.ndarray, spin: int = 0) -> np.ndarray:
    """The window, to twice the band limit, of the square of a window's profile."""
    zonal = Zonal(4 * (len(window) - 1))
    return zonal.window(zonal.profile(window, spin) ** 2, 2 * (len(window) - 1))


def _norm(lmax: int) -> np.ndarray:
    return np.sqrt((2 * np.arange(lmax + 1) + 1) / (4 * np.pi))
