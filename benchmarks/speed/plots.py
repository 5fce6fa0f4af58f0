"""One figure of the results: convergence, growth with lmax, and the predicted scaling."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def plot(results: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    solves, growth, predicted = figure.subplots(1, 3)
    solves.set(title="true (—) and estimated (···) error", xlabel="step", yscale="log")
    for name, result in results.items():
        if name.startswith("solve"):
            (line,) = solves.plot(np.arange(len(result["true_errors"])) + 1, result["true_errors"], label=name[6:])
            solves.plot(
                np.arange(len(result["estimated_errors"])) + 1, result["estimated_errors"], ":", c=line.get_color()
            )
            solves.legend(frameon=False, fontsize=8)
    growth.set(title="one realization", xlabel=r"$l_\mathrm{max}$", ylabel="seconds")
    if "growth" in results:
        lmax, seconds = (np.array([row[key] for row in results["growth"]["rows"]]) for key in ("lmax", "seconds"))
        growth.loglog(lmax, seconds, "o-", label="measured")
        growth.loglog(lmax, seconds[0] * (lmax / lmax[0]) ** 3, "k:", label=r"$l_\mathrm{max}^3$")
        growth.set_xticks(lmax, labels=lmax)
        growth.set_xticks([], minor=True)
        growth.legend(frameon=False)
    predicted.set(title="PREDICTION: full-size Monte Carlo", xlabel="ranks", ylabel="seconds")
    if "prediction" in results:
        ranks, seconds = (np.array([row[key] for row in results["prediction"]]) for key in ("ranks", "seconds"))
        predicted.loglog(ranks, seconds, "o--", label="cost model")
        predicted.loglog(ranks, seconds[0] * ranks[0] / ranks, "k:", label="ideal")
        predicted.legend(frameon=False)
    figure.savefig(path, dpi=90)
