"""The options of a fit, and their defaults."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bhm_mpi.data.histogram.axes import Range
from bhm_mpi.splines.boundary import Boundary
from bhm_mpi.splines.constraints.moments import Moments
from bhm_mpi.splines.constraints.symmetry import Symmetry

MAX_ORDER = 7
MAX_PIECES = 1024  # the small system is dense, so its cost is cubic in the pieces
COUNTS, A_FUNCTION, HISTOGRAMS = "counts", "<function>", "<histograms>"  # values of `over`


@dataclass(frozen=True)
class FitOptions:
    """The keywords of `bhm.fit`, which describes them."""

    order: int = 3
    threshold: tuple[float, float] = (2.0, 4.0)
    threshold_steps: int = 4
    min_count: int = 100
    usable_fraction: float = 0.25
    min_level: int = 0
    knots: tuple[float, ...] | None = None
    boundary: Boundary = ()
    periodic: bool | tuple[bool, ...] | None = None  # None: as the data's file says, or else not
    suppress_jumps: bool = False
    jump_iterations: int = 1
    bin_errors: str = "auto"
    replicates: int = 1000
    seed: int = 0
    acceptance: str = "full"
    estimator: str = "auto"
    range: Range | None = None
    breaks: tuple[tuple[float, int], ...] = ()
    conditions: tuple[str, ...] = ()
    symmetry: Symmetry = None
    over: str | None = None  # a name or a description; the thing itself travels apart
    beta: float | None = None
    moments: Moments = ()

    @property
    def is_full(self) -> bool:
        """Whether all tests are made, and not only the paper's."""
        return self.acceptance == "full"

    @cached_property
    def ladder(self) -> list[float]:
        """The thresholds to try, lowest first."""
        return sorted(set(np.linspace(*self.threshold, self.threshold_steps + 1).tolist()))
