"""Each window of a biased fit beside its prediction, the gaps between them, and the weakest
link."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bhm_mpi.analysis.result.fit import Fit, details_of
from bhm_mpi.analysis.result.quantities import logarithms
from bhm_mpi.histogram.axes import corners, in_words, mesh, per_axis
from bhm_mpi.histogram.histogram import windows_of
from bhm_mpi.measurements import boxes
from bhm_mpi.measurements.biased import Prediction, Windows
from bhm_mpi.spline.biased import prediction_of

_DISAGREES = 5.0  # errors
_LINKED = 3.0  # independent samples in common
_NARROWEST = 0.7  # a window's standard deviation, in bins
_NAMED = 5


@dataclass(frozen=True)
class WindowReport:
    fit: Fit

    @cached_property
    def windows(self) -> Windows:
        return Windows(details_of(self.fit).curve.axis, windows_of(self.fit.histogram))

    @cached_property
    def prediction(self) -> Prediction:
        return prediction_of(self.windows, details_of(self.fit).curve)

    @cached_property
    def _periods(self) -> np.ndarray:
        """Of each axis; one that is not periodic gets one that is too long to matter."""
        binning = self.windows.binning
        is_periodic = per_axis("periodic", self.fit.options.periodic, binning.variables)
        return np.ptp(corners(binning), axis=0) * np.where(is_periodic, 1, 1e3)

    def way(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """end − start, the short way round."""
        return end - start - self._periods * np.rint((end - start) / self._periods)

    def _inside(self, x: np.ndarray) -> np.ndarray:
        lower = corners(self.windows.binning)[0]
        return lower + (x - lower) % self._periods

    @cached_property
    def _places(self) -> np.ndarray:
        return mesh(boxes.middles(self.windows.binning))

    @cached_property
    def centres(self) -> np.ndarray:
        """[window, axis]: the means of their samples."""
        found = []
        for window in self.windows.each:
            x, counts = self._places[window.bins], window.counts.sum(axis=0)
            found.append(
                x[counts.argmax()] + counts @ self.way(x[counts.argmax()], x) / counts.sum()
            )
        return self._inside(np.array(found))

    @cached_property
    def _moments(self) -> np.ndarray:
        """[kind, window, feature], where the features are x − centre and its square on each axis.

        The kinds are the mean, its excess over the prediction, and its variance: for independent
        samples, and from the streams.
        """
        found, starts = [], np.cumsum([one.bins.size for one in self.windows.each])[:-1]
        each = zip(
            self.windows.each, self.centres, np.split(self.prediction.expected, starts), strict=True
        )
        for window, centre, expected in each:
            x, sizes = self.way(centre, self._places[window.bins]), window.counts.sum(axis=1)
            features, shares = np.c_[x, x**2], expected / expected.sum()
            means = window.counts @ features / sizes[:, None]
            mean, predicted = sizes @ means / sizes.sum(), shares @ features
            between = sizes @ (means - mean) ** 2 / max(sizes.size - 1, 1)
            within = shares @ (features - predicted) ** 2 + 1e-300
            found.append([mean, mean - predicted, within / sizes.sum(), between / sizes.sum()])
        return np.swapaxes(found, 0, 1)

    @cached_property
    def inefficiencies(self) -> np.ndarray:
        """[window, feature]: the samples that are worth one. A few streams may show too few."""
        ratios = self._moments[3] / self._moments[2]
        return np.maximum(ratios, np.maximum(np.median(ratios, axis=0), 1))

    @cached_property
    def pulls(self) -> np.ndarray:
        """[window, feature]: its place on each axis, and then its width, against the prediction."""
        return self._moments[1] / np.sqrt(self._moments[2] * self.inefficiencies)

    @cached_property
    def widths(self) -> np.ndarray:
        """[window, axis]: standard deviations."""
        return np.sqrt(self._moments[0, :, self.windows.binning.variables :])

    @cached_property
    def _distances(self) -> np.ndarray:
        ways = self.way(self.centres[:, None], self.centres) / (self.widths.mean(axis=0) + 1e-300)
        return np.linalg.norm(ways, axis=-1)

    @cached_property
    def gaps(self) -> list[tuple[int, int]]:
        """The closest windows of groups that have next to no independent samples in common."""
        from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

        windows = self.windows
        shared = (self.prediction.parts() @ windows.table(windows.counts * 1.0).T).toarray()
        shared *= np.sqrt(windows.sizes / windows.sizes.sum())[:, None] / self.inefficiencies.max(
            axis=1
        )
        labels = connected_components(shared + shared.T > _LINKED, directed=False)[1]
        tree = minimum_spanning_tree(np.where(labels[:, None] == labels, 1e-6, self._distances + 1))
        return [(a, b) for a, b in np.transpose(tree.nonzero()).tolist() if labels[a] != labels[b]]

    def between(self, a: int, b: int) -> np.ndarray:
        return self._inside(self.centres[a] + self.way(self.centres[a], self.centres[b]) / 2)

    @cached_property
    def weakest(self) -> np.ndarray:
        """The place between the two neighbours whose difference in free energy is least certain."""
        count, binning = len(self.centres), self.windows.binning
        nearest = self._distances.argsort(axis=1)[:, 1 : 1 + binning.variables]
        pairs = np.array([*((a, b) for a in range(count) for b in nearest[a]), *self.gaps])
        modes = logarithms(details_of(self.fit), self.centres.reshape(-1, *binning.point_shape))[1]
        return self.between(
            *pairs[np.linalg.norm(modes[pairs[:, 0]] - modes[pairs[:, 1]], axis=1).argmax()]
        )

    def place(self, x: np.ndarray) -> str:
        return in_words(self.windows.binning, x)


def about_windows(fit: Fit) -> Iterator[str]:
    if not windows_of(fit.histogram):
        return
    report = WindowReport(fit)
    names, binning = [one.name for one in report.windows.each], report.windows.binning
    yield from _about_disagreement(report, names)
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


def _about_disagreement(report: WindowReport, names: list[str]) -> Iterator[str]:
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
            f"most windows disagree with each other, "
            f"and {names[worst.argmax()]} most of all. {causes}"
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
