"""The keys with which every JSON output sums up a fit. `status` needs them without NumPy."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bhm_mpi.analysis.result import Fit


def verdict_of(fit: "Fit | None") -> dict[str, Any]:
    if fit is None:
        return {"accepted": False, "threshold": None, "knots": [], "consistent_with_zero": None}
    return {
        "accepted": fit.accepted,
        "threshold": fit.threshold,
        "knots": fit.knots.tolist(),
        "consistent_with_zero": fit.consistent_with_zero,
    }
