"""The fits of the paper authors' own program are matched."""

import numpy as np
import pytest
from numpy.polynomial import polynomial
from support.data import REFERENCE_CASES, outside_data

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


@pytest.mark.parametrize("case", REFERENCE_CASES)
def test_the_papers_method_alone_equals_the_cpp_program(case):
    folder = outside_data("reference", case)
    knots, value, error = read_spline(folder / "expected_spline.dat")
    fit = bhm.fit(bhm.read(folder / "histogram.dat"), acceptance="paper")
    x = np.linspace(knots[0], knots[-1], 503)[1:-1]
    np.testing.assert_allclose(fit.knots, knots, rtol=1e-9, atol=1e-9)
    assert (np.abs(fit(x) - value(x)) < 1e-4 * error(x)).all()
    np.testing.assert_allclose(fit.error(x, "covariance"), error(x), rtol=0.01)
