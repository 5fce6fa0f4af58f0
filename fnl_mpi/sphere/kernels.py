"""Kernels that depend only on the angle from their centre."""

import ducc0
import numpy as np

_M0 = {"mval": np.zeros(1, dtype=np.uint64), "mstart": np.zeros(1, dtype=np.uint64)}


def squared_kernel(window: np.ndarray, spin: int = 0) -> np.ndarray:
    """The window, to twice the band limit, of |ψ|², where ψ has the coefficients √((2l+1)/4π) window_l at m = 0.

    With spin 2 those are E or B modes, and |ψ|² = Q² + U².
    """
    lmax = len(window) - 1
    norm = np.sqrt((2 * np.arange(2 * lmax + 1) + 1) / (4 * np.pi))
    theta, weights = ducc0.misc.GL_thetas(2 * lmax + 1), ducc0.misc.GL_weights(2 * lmax + 1, 1)
    alm = np.zeros((2 if spin else 1, lmax + 1), dtype=np.complex128)
    alm[0] = window * norm[: lmax + 1]
    profile = ducc0.sht.alm2leg(alm=alm, lmax=lmax, theta=theta, spin=spin, **_M0)
    squared = (np.abs(profile) ** 2).sum(axis=0, keepdims=True) * weights[:, None]
    return ducc0.sht.leg2alm(leg=squared.astype(np.complex128), lmax=2 * lmax, theta=theta, **_M0)[0].real / norm
