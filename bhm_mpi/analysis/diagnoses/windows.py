"""Warnings about the windows of a biased fit: gaps, and windows that disagree."""

from collections.abc import Iterator

import numpy as np

from bhm_mpi.analysis.results.quantities import logarithms
from bhm_mpi.analysis.results.records import details_of
from bhm_mpi.analysis.results.windows import WindowReport
from bhm_mpi.data.histogram.axes import mesh
from bhm_mpi.data.histogram.ensemble import MAX_DEPTH_KT
from bhm_mpi.data.measurements import boxes

_NARROWEST = 0.7  # a window's standard deviation, in bins
_NAMED = 5


def about_windows(report: WindowReport) -> Iterator[str]:
    fit, names, binning = report.fit, report.names, report.windows.binning
    if gaps := report.gaps:
        listed = "; ".join(
            f"between {names[a]} and {names[b]}, near {report.place(report.between(a, b))}"
            for a, b in gaps[:_NAMED]
        )
        yield (
            f"there is a gap {listed}{f'; and {len(gaps) - _NAMED} more' * (len(gaps) > _NAMED)}. "
            "There the curve rests on smoothness alone, and a wrong bias cannot be seen: add a "
            "window"
        )
    steps = [np.diff(axis.edges).max() for axis in binning.axes]
    if (shares := (report.widths / steps).min(axis=1)).min() < _NARROWEST:
        yield (
            f"the window {names[shares.argmin()]} is narrower than the bins can show: use more bins"
        )
    streams = [len(one.counts) for one in report.windows.each]
    if min(streams) < 2 <= max(streams):
        yield (
            f"the window {names[np.argmin(streams)]} has only one stream, so it is taken to be as "
            "correlated as the others: give each window several streams, or its raw samples"
        )
    log_f = logarithms(
        details_of(fit), mesh(boxes.middles(binning)).reshape(-1, *binning.point_shape)
    )[0]
    masses = np.exp(np.minimum(log_f, MAX_DEPTH_KT)) * boxes.volumes(binning).ravel()
    if np.delete(masses, report.windows.bins).sum() > 0.25:
        yield (
            "the density does not fall off where the windows end, so much of it may lie beyond. It "
            "is normalised where they reach. Differences in free energy do not depend on that"
        )


def about_disagreement(report: WindowReport) -> Iterator[str]:
    if (found := details_of(report.fit).odd_windows) is None:
        return
    (worst, *rest), names = found.windows, report.names
    size = f"That moves the profile by about {found.size:.2g} kT" + (
        ", which is in its error" if report.fit.accepted else ""
    )
    causes = (
        "Check the centre, the spring constant (u = k·d²/2, where some programs leave out the ½), "
        "kT, the units, and whether x is periodic. Or a slow hidden variable has not settled"
    )
    if found.is_common:
        yield (
            f"most windows disagree with each other, and {names[worst]} most of all. "
            f"{size}. {causes}"
        )
        return
    others = f" (and less so {', '.join(names[k] for k in rest[: _NAMED - 1])})" * bool(rest)
    lacking = (
        f" It lacks {found.missing:.0%} of its samples, in places that it never reached, so its "
        "chain may be stuck."
    )
    yield (
        f"the window {names[worst]}, near {report.place(report.centres[worst])}, disagrees with "
        f"those that it overlaps by {found.sigmas:.1f} errors{others}."
        f"{lacking * (found.missing > 0.01)} {size}. {causes}"
    )
