"""Values at points, streams of them, and tables whose rows are correlated."""

import warnings

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from support.marks import study_case

import bhm_mpi as bhm

TAU = np.linspace(0, 10, 201)
GREEN = -np.cosh(0.6 * (TAU - 5)) / np.cosh(3) / 2


def noise(rng, shape, kind="exponential", length=15):
    """With unit variance."""
    white = rng.normal(size=(*shape[:-1], shape[-1] + 400))
    if kind == "exponential":
        memory = np.exp(-1 / length)
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], white)[..., 400:]
    return gaussian_filter1d(white, length)[..., 200:-200] * np.sqrt(2 * np.sqrt(np.pi) * length)


def slices(seed, kind="exponential"):
    return GREEN + 0.01 * noise(np.random.default_rng(seed), (40, TAU.size), kind)


@pytest.mark.parametrize("estimator", ["fewest", "smooth"])
def test_points_are_values_and_not_means(estimator, tmp_path):
    x = np.linspace(0, 1, 21) ** 2 * 4
    points = bhm.Points(x, np.exp(-x) + np.random.default_rng(1).normal(0, 1e-4, 21), 1e-4)
    fit = bhm.fit(points, estimator=estimator)
    assert fit.knots[[0, -1]].tolist() == [0, 4]
    assert (np.abs(fit(x) - np.exp(-x)) < 3.5 * fit.error(x)).all()
    bhm.save(tmp_path / "fit.h5", fit)
    assert np.array_equal(bhm.fit(bhm.read(tmp_path / "fit.h5"), estimator=estimator)(x), fit(x))
    ratio = bhm.fit(points, over=lambda x: np.exp(-x), range=(0, 3))
    assert ratio(2) == pytest.approx(1, abs=3 * ratio.error(2)) and ratio.knots[-1] == x[17]


@pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
@pytest.mark.parametrize("kind", ["exponential", study_case("gaussian")])
@pytest.mark.study
def test_correlated_slices_are_covered(kind):
    fits = [bhm.fit(bhm.Points(TAU, slices(seed, kind))) for seed in range(25)]
    pulls = np.abs([(fit(TAU) - GREEN) / fit.error(TAU) for fit in fits])
    assert 0.58 < np.mean(pulls < 1) < 0.82 and np.mean(pulls < 2) > 0.88
    areas = np.array([tuple(fit.integral(0, 10)) for fit in fits])
    assert 0.65 < np.std((areas[:, 0] + np.tanh(3) / 0.6) / areas[:, 1]) < 1.35
    assert sum(fit.accepted for fit in fits) >= 23


@pytest.mark.study
def test_a_row_or_a_file_is_a_stream(cli, no_picture):
    rows, names = slices(1), [f"g{i}.dat" for i in range(40)]
    expected = bhm.fit(bhm.Points(TAU, rows))
    for name, row in zip(names, rows, strict=True):
        np.savetxt(name, np.column_stack([TAU, row]), header="tau G")
    np.savetxt("headed", rows, header=" ".join(map(str, TAU)))
    np.savetxt("meshed", np.vstack([TAU, rows]))
    np.save("bare.npy", rows)
    for source, keywords in (
        (names, {}),
        (names, {"columns": "x,value"}),
        ("headed", {}),
        ("meshed", {"format": "slices"}),
        ("bare.npy", {"format": "slices", "range": (0, 10)}),
    ):
        fit = bhm.fit(bhm.read(source, **keywords))
        assert fit.error(TAU) == pytest.approx(expected.error(TAU)) and fit.streams.count == 40
    assert "values at points from 40 tables" in cli("fit", *names, "-o", "out").out
    assert "has no errors" in cli("fit", names[0], code=2).err


@pytest.mark.parametrize(
    ("kind", "length"), [("exponential", 30), ("exponential", 3), ("gaussian", 10)]
)
@pytest.mark.study
def test_a_table_that_is_smoother_than_its_errors(kind, length):
    pulls = []
    for rng in map(np.random.default_rng, range(30)):
        table = bhm.Points(TAU, GREEN + 0.002 * noise(rng, TAU.shape, kind, length), 0.002)
        with warnings.catch_warnings(action="ignore", category=bhm.FitWarning):
            fit = bhm.fit(table)
        assert "far smoother than its errors" in str(fit.notes)
        pulls.append(np.abs(fit(TAU) - GREEN) / fit.error(TAU))
    assert 0.55 < np.mean(np.less(pulls, 1)) < 0.9 and np.mean(np.less(pulls, 2)) > 0.88


def test_tables_on_one_grid_combine_by_their_weights():
    rng = np.random.default_rng(1)
    tables = [bhm.Points(TAU, rng.normal(GREEN, error), error) for error in (0.01, 0.02)]
    merged = bhm.fit(tables).histogram
    assert merged.values == pytest.approx(0.8 * tables[0].values + 0.2 * tables[1].values)
    assert merged.errors == pytest.approx(np.full(201, 0.02 / np.sqrt(5)))
    with pytest.warns(bhm.FitWarning, match="scatter of only 2 streams"):
        fit = bhm.fit([tables[0], bhm.Points(TAU, tables[1].values + 0.1, 0.02)])
    assert np.median(fit.error(TAU)) > 0.02
    for other, message in (
        (tables[0], "copies"),
        (bhm.Points(TAU + 1, GREEN, 0.1), "different edges"),
        (bhm.Points(TAU, GREEN), "different kinds"),
    ):
        with pytest.raises(bhm.InputError, match=message):
            bhm.fit([tables[0], other])


@pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
@pytest.mark.study
def test_consecutive_rows_of_one_chain_get_its_errors_and_running_averages_a_warning():
    rng = np.random.default_rng(0)
    slow_mode = lfilter([np.sqrt(1 - 0.8**2)], [1, -0.8], rng.normal(size=2000))
    rows = GREEN * (1 + 0.02 * slow_mode[:, None]) + 0.001 * rng.normal(size=(2000, TAU.size))
    np.savetxt("rows.dat", rows, header=" ".join(map(str, TAU)))
    fit = bhm.fit(bhm.read("rows.dat"))
    exact_error = 0.02 * np.sqrt((1 + 0.8) / (1 - 0.8) / 2000)
    area = fit.integral(TAU[0], TAU[-1])
    assert area.error / abs(area.value) == pytest.approx(exact_error, rel=0.3)
    running = rows[:64].cumsum(axis=0) / np.arange(1, 65)[:, None]
    assert "consecutive blocks are correlated" in str(bhm.fit(bhm.Points(TAU, running)).warnings)
