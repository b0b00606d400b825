"""Two to four variables, for docs/accuracy.md, coverage.md and performance.md.

The part `coverage` is `accuracy` without mgcv.
"""

import argparse
import resource
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

import bhm_mpi as bhm
from benchmarks.common import covered, over_seeds, power, print_table
from benchmarks.fields import BINS, REPORTED, TUNING, Field, mesh
from benchmarks.peers import mgcv

FIELDS = TUNING | REPORTED
SAMPLES = (1e5, 1e7)


def trial(name: str, samples: float, is_chain: bool, seed: int) -> tuple[np.ndarray, ...]:
    field = FIELDS[name]
    data = (field.chains if is_chain else field.independent)(samples, seed)
    fit, x = bhm.fit(data, replicates=0), np.vstack([field.points(), field.hardest])
    return fit(x) - field.truth(x), fit.error(x), np.array(fit.accepted)


def densities(field: Field, samples: float, seeds: int) -> np.ndarray:
    found = (field.independent(samples, seed) for seed in range(1, seeds + 1))
    return np.array([h.counts * h.means * h.counts.size / h.total for h in found])


def best_histogram(field: Field, samples: float, seeds: int) -> float:
    """The rms error with the best number of bins, the same on each axis."""
    x, bins, errors = field.points(), BINS[field.axes], []
    for count in np.unique(np.geomspace(2, bins, 24).astype(int)):
        cuts, means = np.arange(count + 1) * bins // count, densities(field, samples, seeds)
        for a in range(1, field.axes + 1):
            means = np.moveaxis(
                np.moveaxis(np.add.reduceat(means, cuts[:-1], a), a, -1) / np.diff(cuts), -1, a
            )
        errors.append(rms(means[:, *(cuts.searchsorted(x.T * bins, "right") - 1)] - field.truth(x)))
    return min(errors)


def best_filter(field: Field, samples: float, seeds: int) -> float:
    x, data, errors = field.points(), densities(field, samples, seeds), []
    centres = [(edges[1:] + edges[:-1]) / 2 for edges in field.edges]
    for width in np.geomspace(0.2, BINS[field.axes] / 6, 20):
        smooth = ndimage.gaussian_filter(data, [0] + [width] * field.axes, mode="reflect")
        at = RegularGridInterpolator(
            centres, np.moveaxis(smooth, 0, -1), bounds_error=False, fill_value=None
        )
        errors.append(rms(at(x).T - field.truth(x)))
    return min(errors)


def tensor_smooth(
    field: Field, samples: float, seeds: int, size: int, merged: int = 2
) -> tuple[float, float]:
    """mgcv's rms error and seconds, with the true variances, on bins that are `merged` wide."""
    bins, x = BINS[2] // merged, field.points()
    centres = mesh((np.arange(bins) + 0.5) / bins, 2).reshape(-1, 2)
    data = (
        densities(field, samples, seeds).reshape(-1, bins, merged, bins, merged).mean(axis=(2, 4))
    )
    variances = (
        field.variances(samples).reshape(bins, merged, bins, merged).mean(axis=(1, 3)) / merged**2
    )
    columns = {
        "a": centres[:, 0],
        "b": centres[:, 1],
        "w": 1 / np.maximum(variances, 1e-3 * variances.mean()).ravel(),
    }
    at = {"a": x[:, 0], "b": x[:, 1]}
    seconds, values = mgcv(f"value ~ te(a, b, k = {size})", columns, at, data.reshape(seeds, -1))
    return rms(values - field.truth(x)), float(np.median(seconds))


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def accuracy(names: list[str], seeds: int, with_mgcv: bool) -> Iterator[list[object]]:
    ratios = []
    for name in names:
        for samples in SAMPLES:
            row, field = [name, power(samples)], FIELDS[name]
            for is_chain in (True, False):
                found = over_seeds(trial, seeds, name, samples, is_chain)
                misses, errors, accepted = map(np.array, zip(*found, strict=True))
                pulls = misses / errors
                row[2:2] = [covered(pulls[:, :-1]), f"{rms(pulls[:, -1]):.1f}", f"{accepted.sum()}"]
            few = min(seeds, 2)
            ours = [
                rms(misses[:, :-1]) / peer(field, samples, seeds)
                for peer in (best_histogram, best_filter)
            ]
            has_mgcv = with_mgcv and field.axes == 2
            ours.append(
                rms(misses[:few, :-1]) / tensor_smooth(field, samples, few, 20)[0]
                if has_mgcv
                else np.nan
            )
            ratios.append(ours)
            yield row + [f"{ratio:.2f}".replace("nan", "") for ratio in ours]
    yield [
        "geometric mean",
        *[""] * 7,
        *(f"{r:.2f}" for r in np.exp(np.nanmean(np.log(ratios), axis=0))),
    ]


def large_fit(axes: int, bins: int) -> list[object]:
    """In a process of its own."""
    rng, streams = np.random.default_rng(1), []
    for _ in range(16):
        streams.append(bhm.Histogram.regular([0] * axes, [1] * axes, bins))
        streams[-1].fill(rng.normal(0.5, 0.25, (600_000, axes)))
    start = time.perf_counter()
    fit = bhm.fit(streams)
    seconds, x = time.perf_counter() - start, rng.random((10**6, axes))
    fit(x), fit.error(x)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return [
        f"{bins}^{axes}",
        f"{seconds:.1f}",
        f"{time.perf_counter() - start - seconds:.1f}",
        f"{peak:.2f}",
    ]


def speed() -> Iterator[list[object]]:
    import boost_histogram as bh

    rng = np.random.default_rng(1)
    for axes, bins in BINS.items():
        x, values = rng.random((4_000_000, axes)), rng.random(4_000_000)
        columns, times = np.ascontiguousarray(x.T), []
        ours = bhm.Histogram.regular([0] * axes, [1] * axes, bins)
        theirs = bh.Histogram(*[bh.axis.Regular(bins, 0, 1)] * axes, storage=bh.storage.Mean())
        for _ in range(9):
            marks = [time.perf_counter()]
            ours.fill(x, values)
            marks.append(time.perf_counter())
            theirs.fill(*columns, sample=values)
            times.append(np.diff([*marks, time.perf_counter()]))
        mine, other = np.median(times, axis=0)
        yield [f"fill of {bins}^{axes} bins, beside boost-histogram", f"{other / mine:.1f}"]
    field = REPORTED["ring"]
    bhm.fit(data := field.independent(1e7, 1))
    start = time.perf_counter()
    fit = bhm.fit(data)
    seconds, size = time.perf_counter() - start, min(fit.spline.c.shape[0], 24)
    yield [
        f"fit of the ring, beside mgcv with {size}² functions",
        f"{tensor_smooth(field, 1e7, 1, size, 1)[1] / seconds:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument(
        "--part", choices=["accuracy", "coverage", "tuning", "speed"], action="append"
    )
    arguments = parser.parse_args()
    parts, each = arguments.part or ["accuracy", "speed"], ["coverage", "hardest pull", "accepted"]
    for part, names in (("accuracy", REPORTED), ("coverage", REPORTED), ("tuning", TUNING)):
        if part in parts:
            header = ["function", "samples", *each, *each, "histogram", "filter", "mgcv"]
            print_table(part, header, accuracy(list(names), arguments.seeds, part == "accuracy"))
    if "speed" in parts:
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            rows = pool.map(large_fit, (2, 2, 3, 4), (128, 1024, 64, 32))
            print_table("Large grids", ["bins", "fit, s", "1e6 points, s", "GB"], rows)
        print_table("Speed", ["what", "times as fast"], speed())


if __name__ == "__main__":
    main()
