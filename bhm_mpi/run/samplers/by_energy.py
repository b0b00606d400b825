"""For reweighting: the averages of a stream once more, in bins of its energy."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bhm_mpi.data.histogram.averages import Columns, entry_axis
from bhm_mpi.data.histogram.axis import Axis
from bhm_mpi.data.histogram.histogram import Histogram, fill_steps
from bhm_mpi.run.samplers.output import Drawn, Entries

ENERGY_BINS = 512


class EnergyBins(NamedTuple):
    """Its histogram is [energy bin, column]. The columns are the weight, and then the `rows`.

    The outermost bins take all that lies beyond them, so no step is lost.
    """

    energy: str
    edges: np.ndarray
    rows: np.ndarray  # of the histogram of all averages
    guided: str | None = None  # the curve whose x is binned in place of the energy

    @property
    def key(self) -> str:
        return key_by(self.energy)

    @property
    def axis(self) -> Axis:
        return entry_axis((self.edges.size - 1) * (1 + self.rows.size))

    def fill(
        self, histogram: Histogram, found: Drawn, table: np.ndarray, weights: np.ndarray | None
    ) -> None:
        """`table` is [entry, step], with the `weights` in it."""
        source = found[self.energy if self.guided is None else self.guided]
        x, width = np.ravel(source.x if isinstance(source, Entries) else source), 1 + self.rows.size
        cells = self.edges[1:-1].searchsorted(x, "right") * width + np.arange(width)[:, None]
        values = np.vstack([np.ones(x.size) if weights is None else weights, table[self.rows]])
        places = (cells.ravel() + 0.5) / histogram.counts.size
        fill_steps(histogram, places, values.ravel(), None, x.size)


def key_by(energy: str) -> str:
    """Among a stream's histograms."""
    return f".by-{energy}"


def rows_beside(columns: Mapping[str, Columns], prefix: str) -> np.ndarray:
    """Those of the averages on one rung, and then of any w·v²."""
    own = [one for name, one in columns.items() if name.startswith(prefix)]
    rows = np.concatenate([one.bins for one in sorted(own)])
    return np.r_[rows, rows + own[0].squares] if own[0].squares else rows
