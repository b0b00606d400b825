import numpy as np
import pytest
from numpy.polynomial import polynomial
from support.data import REFERENCE_CASES, outside_data, weighted

import bhm_mpi as bhm


def read_spline(path):
    """The knots, and the value and error as functions, of a spline file."""
    lines = [line for line in path.read_text().splitlines() if line.strip() and line[0] != "#"]
    _, knots, *rows = (np.array(line.split(), float) for line in lines)

    def evaluate(x, first):
        pieces = knots[1:-1].searchsorted(x, "right")
        return np.array(
            [polynomial.polyval(a, rows[2 * j + first]) for a, j in zip(x, pieces, strict=True)]
        )

    return knots, lambda x: evaluate(x, 0), lambda x: np.sqrt(evaluate(x, 1))


@pytest.mark.parametrize("case", REFERENCE_CASES)
def test_the_reference_cases_equal_the_cpp_program(case, cli, tmp_path):
    folder = outside_data("reference", case)
    knots, value, error = read_spline(folder / "expected_spline.dat")
    x = np.linspace(knots[0], knots[-1], 503)[1:-1]
    fit = bhm.fit(bhm.read(folder / "histogram.dat"))
    for name in ("histogram.dat", "fit.param"):
        (tmp_path / name).write_bytes((folder / name).read_bytes())
    cli("fit", "fit.param")
    written = read_spline(tmp_path / "spline.dat")
    for ours in (written, (fit.knots, fit, lambda x: fit.error(x, "covariance"))):
        np.testing.assert_allclose(ours[0], knots, rtol=1e-9, atol=1e-9)  # the digits it prints
        assert (np.abs(ours[1](x) - value(x)) < 1e-4 * error(x)).all()
        np.testing.assert_allclose(ours[2](x), error(x), rtol=0.01)
    grid, expected = np.loadtxt("grid.dat"), np.loadtxt(folder / "expected_grid.dat")
    np.testing.assert_allclose(grid[:-1, :2], expected[:-1, :2], rtol=1e-5, atol=1e-9)


def test_a_polynomial_of_the_splines_order_mostly_takes_one_piece():
    fits = [bhm.fit(weighted(seed, function=lambda x: 1 + x - 2 * x**3)) for seed in range(20)]
    assert sum(fit.knots.size == 2 for fit in fits) >= 15


def test_knots_gather_where_the_function_needs_them():
    fit = bhm.fit(weighted(0, 10**6, lambda x: 1 + np.exp(-(((x - 0.8) / 0.02) ** 2))))
    widths, middles = np.diff(fit.knots), (fit.knots[1:] + fit.knots[:-1]) / 2
    assert fit.accepted and widths.max() >= 4 * widths.min()
    assert widths[np.abs(middles - 0.8) < 0.03].max() <= 1 / 32


def test_the_threshold_is_the_lowest_rung_that_every_level_passes():
    fit = bhm.fit(weighted(0), threshold=(0.0, 8.0), threshold_steps=16)
    worst = max((level.reduced_chi2 - 1) * np.sqrt(level.bins / 2) for level in fit.levels)
    assert fit.accepted and fit.threshold == max(np.ceil(2 * worst) / 2, 0)


@pytest.mark.parametrize("function", [lambda x: 1.0 + (x > 0.3), lambda x: 1 + 30 * (x > 0.997)])
@pytest.mark.filterwarnings("ignore:the function seems to have a step")
def test_a_step_is_returned_unaccepted_with_a_warning(function):
    with pytest.warns(bhm.FitWarning, match="no acceptable fit.*a step"):
        fit = bhm.fit(weighted(0, 10**6, function, noise=0))
    assert not fit.accepted and fit.threshold == 4 and "NOT accepted" in repr(fit)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (bhm.Histogram.regular(0, 1), {}, "too few samples"),
        (weighted(0, 50), {}, "too few samples: 50"),
        (weighted(0, 150), {}, "too few samples"),
        ([], {}, "no histogram"),
        ("data.dat", {}, "bhm.read"),
        ([weighted(0), bhm.Histogram.regular(0, 1)], {}, "different edges"),
        (weighted(0), {"order": 8}, "order must be at most 7"),
        (weighted(0), {"order": "3"}, "order must be a number"),
        (weighted(0), {"threshold": (4, 2)}, "threshold"),
        (weighted(0), {"knots": [0.5, 2]}, "outside the domain"),
        (weighted(0), {"knots": [0.5, 0.2]}, "rising"),
        (weighted(0), {"bin_errors": "stream"}, "did you mean 'streams'"),
        (weighted(0), {"bin_errors": "streams"}, "at least 2"),
    ],
)
def test_bad_input_names_its_cause(data, options, cause):
    with pytest.raises(bhm.InputError, match=cause):
        bhm.fit(data, **options)
