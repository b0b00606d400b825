"""Known steps and kinks, and part of the domain."""

from pathlib import Path

import numpy as np
import pytest
from support.data import CONFIGS, assert_same_fit, streams, wave, weighted

import bhm_mpi as bhm
from bhm_mpi.io.storage.cpp_files import histogram_lines

X = np.concatenate([np.linspace(0, 1, 41)[1:-1] + 0.001, [0.3329, 0.3331]])
BREAKS = [(0.333, 0), (0.7, 1)]
each = pytest.mark.parametrize("estimator", ["fewest", "smooth", "positive"])


def broken(x):
    return np.exp(x) + (x > 0.333) + 4 * np.abs(x - 0.7)


@each
def test_a_step_and_a_kink_are_fitted_right_up_to_them(estimator):
    fit = bhm.fit(streams(0, 20, 10**6, function=broken), breaks=BREAKS, estimator=estimator)
    assert fit.accepted and not fit.warnings and (np.diff(fit.knots) > 0).all()
    assert (np.abs(fit(X) - broken(X)) < 4.5 * fit.error(X)).all()
    sides = 0.7 + np.array([-1e-9, 1e-9])
    assert np.diff(fit(sides)) == pytest.approx(0, abs=1e-6)
    kinks = np.diff(fit.draws(sides, 1))
    assert abs(kinks.mean() - 8) < 4 * kinks.std() < 6
    value, error = fit.integral(0, 0.5)
    assert abs(value - (np.exp(0.5) - 1 + 0.167 + 0.9)) < 4 * error
    bhm.save("result.h5", fit)
    assert_same_fit(bhm.load("result.h5"), fit, 0)


def test_a_step_survives_the_suppression_of_jumps_and_a_spline_file(cli):
    fit = bhm.fit(
        weighted(0, 10**6, lambda x: wave(x) + (x > 0.333)), breaks=BREAKS[:1], suppress_jumps=True
    )
    assert fit.accepted and fit(0.3331) - fit(0.3329) == pytest.approx(1, abs=0.1)
    bhm.save("result.h5", fit)
    assert cli("export", "result.h5", "--format", "spline").out.startswith(
        f"3 {fit.knots.size - 1}\n"
    )


@each
def test_a_range_equals_filling_only_that_part(estimator):
    part = bhm.fit(streams(0, 20), range=(0.25, 0.75), estimator=estimator)
    assert_same_fit(
        part, bhm.fit(streams(0, 20, edges=np.linspace(0.25, 0.75, 129)), estimator=estimator), 1e-6
    )
    assert np.isnan(part(0.2))


def test_a_range_takes_the_bins_that_overlap_it():
    table = bhm.Integrals(np.arange(21), np.arange(20) + 0.5, 0.1)
    assert bhm.fit(table, range=(2.5, np.inf)).knots[[0, -1]].tolist() == [2, 20]
    series = np.random.default_rng(0).normal(size=10**5)
    assert bhm.fit(series, range=(-1.01, 2)).knots[[0, -1]].tolist() == [-1.01, 2]


def test_the_command_and_a_run_take_them(cli, no_picture):
    data = weighted(0, 10**6, broken)
    Path("h.dat").write_text("\n".join(histogram_lines(data)) + "\n")
    cli("fit", "--breaks", 0.333, 0, "--breaks", 0.7, 1, "--range", 0.1, 0.9, "h.dat", "-o", "out")
    assert_same_fit(bhm.load("out"), bhm.fit(data, breaks=BREAKS, range=(0.1, 0.9)))
    words = (
        "run",
        CONFIGS / "cubic.toml",
        "--set",
        "run.samples=1e5",
        "--set",
        "run.fit_every=1e4",
    )
    cli(*words, "--set", "fit.range=[1.45, 2.35]")
    assert "evolution" in bhm.load("runs/cubic").methods and np.isnan(bhm.load("runs/cubic")(1.2))
    cli(*words)
    assert "evolution" in bhm.load("runs/cubic").methods and bhm.load("runs/cubic")(1.2) > 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"breaks": [0.4]}, "list of"),
        ({"breaks": [(1.5, 0)]}, "does not lie inside"),
        ({"breaks": [(0.5, 4)]}, "at most 3"),
        ({"breaks": [(0.5, 0), (0.5, 1)]}, "same x"),
        ({"range": (1, 0)}, "range must be"),
        ({"range": (2, 3)}, "fewer than 4"),
    ],
)
def test_unfit_ones_are_refused(options, cause):
    with pytest.raises(bhm.InputError, match=cause):
        bhm.fit(weighted(0), **options)
