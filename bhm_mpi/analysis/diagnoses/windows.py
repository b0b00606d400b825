"""Warnings about the windows of a biased fit: gaps, and windows that disagree."""

from collections.abc import Iterator

import numpy as np

from bhm_mpi.analysis.result.fit import Fit, details_of
from bhm_mpi.analysis.result.quantities import logarithms
from bhm_mpi.analysis.result.windows import WindowReport
from bhm_mpi.histogram.axes import mesh
from bhm_mpi.measurements import boxes

_DISAGREES = 5.0  # errors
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
            f"the window {names[np.argmin(streams)]} has only one stream, so all errors are those "
            "of independent samples: give each window several streams, or its raw samples"
        )
    log_f = logarithms(
        details_of(fit), mesh(boxes.middles(binning)).reshape(-1, *binning.point_shape)
    )[0]
    masses = np.exp(log_f) * boxes.volumes(binning).ravel()
    if (unseen := np.delete(masses, report.windows.bins).sum()) > 0.2:
        yield (
            f"{unseen:.0%} of the density lies beyond all windows, so its normalisation is a "
            "guess. Differences in free energy do not depend on that"
        )


def about_disagreement(report: WindowReport) -> Iterator[str]:
    """Such a fit is not accepted, although the sum of its windows may pass every test."""
    names = report.names
    causes = (
        "Check the centre, the spring constant (u = k·d²/2, where some programs leave out the ½), "
        "kT, the units, and whether x is periodic. Or a slow hidden variable has not settled"
    )
    worst, pulls = np.abs(report.pulls).max(axis=1), report.pulls
    odd = np.argsort(-worst)[: np.count_nonzero(worst > _DISAGREES)].tolist()
    # A mistake that all have in common makes them all a little too wide or too narrow.
    common = np.abs(np.clip(pulls[:, pulls.shape[1] // 2 :], -3, 3).sum(axis=0)).max() / np.sqrt(
        len(pulls)
    )
    if common > _DISAGREES or len(odd) > max(len(names) / 2, 3):
        yield (
            f"most windows disagree with each other, and {names[worst.argmax()]} most of all. "
            f"{causes}"
        )
    elif odd:
        others = f" (and less so {', '.join(names[k] for k in odd[1:_NAMED])})" * (len(odd) > 1)
        yield (
            f"the window {names[odd[0]]}, near {report.place(report.centres[odd[0]])}, disagrees "
            f"with those that it overlaps by {worst[odd[0]]:.1f} errors{others}. {causes}"
        )


def windows_in_words(fit: Fit) -> str:
    report = WindowReport(fit)
    if (count := len(report.centres)) == 1:
        return "one, whose bias is divided out"
    return f"{count}, fitted at once; one more would help most near {report.place(report.weakest)}"
