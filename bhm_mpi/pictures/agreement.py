"""How well the fit agrees with the data: its residuals, and χ² on each level."""

from typing import TYPE_CHECKING

import numpy as np

from bhm_mpi.analysis.results.fit import Fit
from bhm_mpi.pictures.style import ALARM, DATA, FIT, title
from bhm_mpi.pictures.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Panel


def draw_residuals(ax: "Panel", fit: Fit, view: View) -> None:
    noisy = view.errors > 0
    pulls = (view.values - fit(view.centres))[noisy] / view.errors[noisy]
    for sigmas in (1, 2):
        ax.axhspan(-sigmas, sigmas, color=DATA, alpha=0.1, lw=0)
    ax.axhline(0, color=FIT, lw=1)
    x, usable = view.centres[noisy], view.is_usable[noisy]
    ax.plot(x[usable], pulls[usable], "o", ms=3, color=DATA)
    ax.plot(x[~usable], pulls[~usable], "o", ms=3, color=DATA, mfc="none", mew=0.6)
    reach = max(3.5, 1.1 * np.abs(pulls[usable]).max(initial=0))
    ax.set_ylim(-reach, reach)
    view.frame(ax, "(data − fit) / error of the data")
    title(
        ax, f"Residuals of {view.centres.size} bins" + " (open: few samples)" * (not usable.all())
    )


def draw_levels(ax: "Panel", fit: Fit) -> None:
    levels, chi2, limits = np.array([(v.level, v.reduced_chi2, v.limit) for v in fit.levels]).T
    fails = chi2 > limits
    ax.bar(levels, chi2, 0.6, color=np.where(fails, ALARM, FIT))
    ax.hlines(limits, levels - 0.45, levels + 0.45, "black", label="most that passes")
    if chi2.max() > 20 * limits.min():
        ax.set_yscale("log")
        ax.set_ylim(0.1, 10 * chi2.max())
    else:
        ax.set_ylim(0, 1.2 * max(chi2.max(), limits.max()))
    ax.set(xlabel="level (2ⁿ bins)", ylabel="χ² per bin", xticks=levels[:: 1 + levels.size // 14])
    ax.legend(loc="upper right", frameon=False)
    title(ax, "Agreement, from coarse bins to fine")
