"""A guide's bias, and how flat the counts are under it."""

import io

import numpy as np

from bhm_mpi.analysis.guide.guide import Guide
from bhm_mpi.data.histogram.axes import corners
from bhm_mpi.data.measurements import boxes
from bhm_mpi.pictures.style import DATA, FIT, labels_of, title


def guide_picture(guide: Guide, counts: np.ndarray | None) -> bytes:
    """As a PNG file. Without `counts` since the learning, it has those of the last round."""
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    figure, cells, names = (
        Figure((11, 3.6), layout="constrained"),
        guide.cells,
        labels_of(guide.cells),
    )
    if counts is None or not counts.any():
        counts = guide.counts[-1:].sum(axis=0)
    densities = np.where(counts, counts / boxes.volumes(cells), np.nan)
    densities /= np.nanmean(densities) if counts.any() else 1
    left, right = figure.subplots(1, 2)
    if cells.variables == 1:
        for levels in guide.levels[1:-1:4]:
            left.plot(*boxes.middles(cells), levels, color=DATA, lw=0.5, alpha=0.5)
        left.plot(*boxes.middles(cells), guide.levels[-1], color=FIT)
        right.plot(*boxes.middles(cells), densities, ".", ms=3, color=FIT)
        right.set(xlim=corners(cells)[:, 0], ylim=(0, None))
    else:
        for ax, values, norm in (
            (left, guide.levels[-1], None),
            (right, densities, LogNorm(0.03, 30)),
        ):
            figure.colorbar(ax.pcolormesh(*cells.edges, values.T, norm=norm), ax=ax)
            ax.set_ylabel(names[1])
    title(
        left, "The bias u in kT" + ", and in grey that of earlier rounds" * (cells.variables == 1)
    )
    title(right, "The counts over their mean; blank where there are none")
    for ax in (left, right):
        ax.set_xlabel(names[0])
    figure.savefig(file := io.BytesIO(), format="png", dpi=110)
    return file.getvalue()
