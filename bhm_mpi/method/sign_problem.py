"""Whether the data can be told from zero at all."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bhm_mpi.data.measurements import tree
from bhm_mpi.method.acceptance import standard_scores
from bhm_mpi.method.hierarchy import Hierarchy

FALSE_ALARMS = 1e-4


@dataclass(frozen=True)
class ZeroTest:
    """The χ² of the zero function, judged in two ways."""

    p_value: float  # at most this often would pure noise look as large
    consistent_by_paper: bool  # none of the paper's four conditions is met


def zero_test(hierarchy: Hierarchy, error_dof: np.ndarray | None = None) -> ZeroTest:
    """Test all levels, whose estimated errors have `error_dof` degrees of freedom."""
    chi2 = tree.level_sums((hierarchy.values * hierarchy.precisions) ** 2)
    bins = hierarchy.level_bins
    if error_dof is None:
        tails = special.chdtrc(bins, chi2)
    else:
        tails = special.fdtrc(bins, error_dof[: bins.size], chi2 / bins)
    two, three, four = (int((standard_scores(chi2, bins) >= sigmas).sum()) for sigmas in (2, 3, 4))
    certain = four >= 1 or three >= 2 or (three >= 1 and two >= 3) or two >= 4
    return ZeroTest(min(1.0, float(tails.min()) * bins.size), not certain)
