"""Histograms of several axes, against NumPy's and SciPy's."""

import boost_histogram as bh
import numpy as np
import pytest
from scipy.stats import binned_statistic_dd

import bhm_mpi as bhm
from bhm_mpi.data.histogram.axes import regular
from bhm_mpi.data.measurements import boxes, tree

EDGES = [np.linspace(-1, 2, 8), np.geomspace(0.01, 2, 6), np.linspace(0, 1, 5), [-3, 0, 0.1, 1, 3]]


@pytest.mark.parametrize("axes", [2, 3, 4])
@pytest.mark.parametrize("count", [30, 20_000])
def test_moments_of_even_and_uneven_axes(axes, count):
    rng, edges = np.random.default_rng(axes), EDGES[:axes]
    x, values = rng.normal(0.5, 0.6, (count, axes)), rng.normal(1e6, 1, count)
    x[:5] = [[row[i] for row in edges] for i in (0, 1, 2, 3, -1)]
    halves = [bhm.Histogram(edges), bhm.Histogram(edges)]
    for half, part in zip(halves, (slice(count // 2), slice(count // 2, None)), strict=True):
        half.fill(x[part].reshape(5, -1, axes), values[part].reshape(5, -1))
    merged, counts = sum(halves), np.histogramdd(x, edges)[0]
    means, spreads = (
        np.nan_to_num(binned_statistic_dd(x, values, s, edges)[0]) for s in ("mean", "std")
    )
    assert np.array_equal(merged.counts, counts) and merged.outside == count - counts.sum() > 0
    assert merged.means == pytest.approx(means, rel=1e-13)
    assert merged.m2 == pytest.approx(spreads**2 * counts, rel=1e-6, abs=1e-8)
    assert all(map(np.array_equal, merged.edges, edges))


def test_a_refused_fill_changes_nothing():
    histogram, x = bhm.Histogram.regular((0, 0), (1, 1), 4), np.full((1000, 2), 0.5)
    x[900, 1] = np.nan
    with pytest.raises(bhm.InputError, match=r"x\[900, 1\] is nan"):
        histogram.fill(x)
    for points in (x.T, x[:, 0], np.zeros((7, 3))):
        with pytest.raises(bhm.InputError, match=r"shape \[\.\.\., 2\]"):
            histogram.fill(points)
    assert histogram.total == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0] * 5, [1] * 5), "5 axes are too many"),
        (((0, 0), (1, 1, 1)), "lower has 2 entries, but the axes are 3"),
        (((0, 0), (1, 1), (8, 2)), "axis 2: the number of bins must be at least 4"),
        (((0, 1), (1, 0)), "axis 2: edges must rise"),
        (([0] * 4, [1] * 4, 1000), "64 × 64 × 64 × 64 bins would do"),
    ],
)
def test_bad_grids(arguments, message):
    with pytest.raises(bhm.InputError, match=message):
        bhm.Histogram.regular(*arguments)


def test_other_axes_do_not_mix():
    square = bhm.Histogram.regular((0, 0), (1, 1), 4)
    for other in (bhm.Histogram.regular(0, 1, 16), bhm.Histogram.regular((0, 0), (1, 2), 4)):
        for pair in ((square, other), (other, square)):
            with pytest.raises(bhm.InputError, match="different"):
                pair[0] + pair[1]


def test_every_level_of_the_hierarchy_is_made_of_boxes():
    axes = regular((0, 0, 0), (1, 1, 1), (4, 11, 6))
    values = np.random.default_rng(1).random(axes.shape)
    nodes = tree.sums(boxes.to_leaves(axes, values.ravel()))
    assert np.array_equal(boxes.from_leaves(axes, tree.leaves(nodes)), values)
    level = boxes.as_array(axes, nodes[tree.level(5)])
    assert level.shape == (4, 4, 2)
    assert level[1, 2, 1] == pytest.approx(values[1, 5:8, 3:].sum())


def test_other_libraries():
    x = np.random.default_rng(1).normal(size=(1000, 2))
    theirs = bh.Histogram(bh.axis.Regular(8, -2, 2), bh.axis.Variable([-2, -1, 0, 0.5, 2]))
    theirs.fill(*x.T)
    edges = [axis.edges for axis in theirs.axes]
    for given in (theirs, np.histogramdd(x, edges), np.histogram2d(*x.T, edges)):
        assert np.array_equal(bhm.read(given).counts, theirs.values())
    assert bhm.read(theirs).total == 1000
