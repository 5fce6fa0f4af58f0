"""The cheapest set of shells, each with a band limit, whose weighted sum matches given bispectra.

This is sparse least squares on a Gram matrix; the greedy step is that of Smith & Zaldarriaga (astro-ph/0612571).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

# The index of each chosen shell, and the index of its band limit.
Selection = dict[int, int]

# Keeps the weights of nearly equal columns, which have unit norm, from growing large and cancelling.
_RIDGE = 1e-10
_MAX_SHELLS = 150
_MAX_SWEEPS = 4


@dataclass(frozen=True, eq=False)
class ShellProblem:
    """Inner products among columns of unit norm, `nterm` for each shell, and with targets of unit norm.

    gram: (nband, ncolumn, ncolumn) and overlap: (nband, ncolumn, ntarget), each summed over the triangles
    within one of the increasing band limits. cost: (nband,), that of a shell with each limit.
    """

    gram: np.ndarray
    overlap: np.ndarray
    cost: np.ndarray
    nterm: int

    def solve(self, selection: Selection) -> tuple[np.ndarray, float]:
        """The best weights (nshell · nterm, ntarget), and the largest 1 − r² among the targets."""
        gram, overlap = self._system(selection)
        weights = cho_solve(cho_factor(gram), overlap)
        return weights, float(np.max(1 - np.sum(weights * overlap, axis=0)))

    def select(self, tolerance: float) -> Selection:
        """A cheap selection with 1 − r² within the tolerance, or else the best that was found."""
        selection: Selection = {}
        error = 1.0
        while error > tolerance and len(selection) < min(_MAX_SHELLS, self.gram.shape[1] // self.nterm):
            selection[self._best_addition(selection, -1)] = len(self.cost) - 1
            error = self.solve(selection)[1]
        while error <= tolerance and len(selection) > 1:
            fewer = self._exchange(self._without_least_useful(selection), tolerance)
            if self.solve(fewer)[1] > tolerance:
                return self._narrow(self._exchange(self._narrow(selection, tolerance), 0), tolerance)
            selection = fewer
        return selection

    def _columns(self, selection: Selection) -> tuple[np.ndarray, np.ndarray]:
        shells = np.array(list(selection), dtype=int)
        bands = np.array(list(selection.values()), dtype=int)
        return (shells[:, None] * self.nterm + np.arange(self.nterm)).ravel(), np.repeat(bands, self.nterm)

    def _system(self, selection: Selection) -> tuple[np.ndarray, np.ndarray]:
        columns, bands = self._columns(selection)
        gram = self.gram[np.minimum.outer(bands, bands), columns[:, None], columns]
        return gram + _RIDGE * np.eye(len(columns)), self.overlap[bands, columns]

    def _best_addition(self, selection: Selection, band: int) -> int:
        """The shell that, with this band limit, lowers the sum of the targets' errors most."""
        band, n = band % len(self.cost), self.nterm
        nshell = self.gram.shape[1] // n
        blocks = np.einsum("sisj->sij", self.gram[band].reshape(nshell, n, nshell, n)) + _RIDGE * np.eye(n)
        unexplained = self.overlap[band]
        if selection:
            columns, bands = self._columns(selection)
            gram, overlap = self._system(selection)
            root = np.linalg.cholesky(gram)
            along = solve_triangular(root, self.gram[np.minimum(bands, band), columns], lower=True, check_finite=False)
            unexplained = unexplained - along.T @ solve_triangular(root, overlap, lower=True)
            along = along.T.reshape(nshell, n, -1)
            blocks = blocks - along @ along.transpose(0, 2, 1)
        unexplained = unexplained.reshape(nshell, n, -1)
        gain = np.sum(unexplained * np.linalg.solve(blocks, unexplained), axis=(1, 2))
        gain[list(selection)] = -np.inf
        return int(gain.argmax())

    def _without_least_useful(self, selection: Selection) -> Selection:
        return min((_without(selection, shell) for shell in selection), key=lambda rest: self.solve(rest)[1])

    def _exchange(self, selection: Selection, enough: float) -> Selection:
        """Move each shell in turn to its best radius, until the error is small enough or stops falling."""
        error = self.solve(selection)[1]
        for _ in range(_MAX_SWEEPS):
            before = error
            for shell, band in list(selection.items()):
                if error <= enough:
                    return selection
                trial = _without(selection, shell)
                trial[self._best_addition(trial, band)] = band
                if (trial_error := self.solve(trial)[1]) < error:
                    selection, error = trial, trial_error
            if error > 0.99 * before:
                break
        return selection

    def _narrow(self, selection: Selection, tolerance: float) -> Selection:
        """Lower band limits a step at a time, first where that adds the least error for the cost saved."""
        prices = {shell: 0.0 for shell, band in selection.items() if band > 0}
        error = self.solve(selection)[1]
        while prices:
            # Prices change little from step to step, so only the lowest is brought up to date.
            shell = min(prices, key=prices.__getitem__)
            band = selection[shell]
            trial = selection | {shell: band - 1}
            trial_error = self.solve(trial)[1]
            prices[shell] = (trial_error - error) / (self.cost[band] - self.cost[band - 1])
            if trial_error > tolerance:
                del prices[shell]
            elif prices[shell] <= min(prices.values()):
                selection, error = trial, trial_error
                if band == 1:
                    del prices[shell]
        return selection


def _without(selection: Selection, shell: int) -> Selection:
    return {other: band for other, band in selection.items() if other != shell}
