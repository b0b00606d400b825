"""Several variables under the commands."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import bhm_mpi as bhm

SAMPLER = """
import numpy as np

def sample(rng, n):
    x = rng.normal(size=(n, 3, 2))  # three particles a step
    return {"plane": (x, 1 / 3), "line": (x[:, 0, 0], 1.0), "square": (x**2).mean(axis=(1, 2))}
"""
CONFIG = """
sampler.name = "plane.py:sample"
histogram = { lower = -2, upper = 2 }
run = { samples = 96000, streams = 24, fit_every = 9600 }
[observables.plane]
lower = [-2, -1]
upper = [2, 2]
bins = [40, 24]
"""
X = np.array([[0, 0], [1, 0.5], [-1.5, 1.5]])
TRUTH = np.exp(-(X**2).sum(axis=1) / 2) / (2 * np.pi)


@pytest.fixture
def plane():
    Path("plane.py").write_text(SAMPLER)
    Path("plane.toml").write_text(CONFIG)
    return "run", "plane.toml"


@pytest.mark.cluster
def test_a_run_beside_other_observables(mpi, cli, plane, no_picture):
    mpi.run(3, *plane, "--set", "run.samples=48000").expect(0)
    assert Path("runs/plane/plane/fit.png").exists()
    mpi.run(2, *plane).expect(0)
    cli(*plane, "-o", "alone")
    fit, alone = (bhm.load(folder)["plane"] for folder in ("runs/plane", "alone"))
    assert (np.abs(fit(X) - TRUTH) < 3 * fit.error(X)).all()
    assert fit(X) == pytest.approx(alone(X), rel=1e-9)
    for method in ("total", "bootstrap", "evolution"):
        assert fit.error(X, method) == pytest.approx(alone.error(X, method), rel=1e-6)
    status = cli("status", "alone", "--json").json()
    assert status["observables"]["plane"]["last_round"]["samples"] == 96_000
    assert "bins of 'plane'" in cli(*plane, "--set", "observables.plane.bins=32", code=2).err
    assert "accepted" in cli("fit", "alone/plane", "--range", -1, 1, 0, 2).out


def test_exports(cli, plane, no_picture):
    cli(*plane, "--set", "run.fit_every=96000", "-o", "out")
    fit, grid = bhm.load("out/plane"), np.genfromtxt("out/plane/fit.csv", delimiter=",", names=True)
    assert grid["value"] == pytest.approx(fit(np.column_stack([grid["x1"], grid["x2"]])))
    row = (
        cli("export", "out/plane", "--at", 1, 0.5, "--derivative", "0,1").out.split()[1].split(",")
    )
    assert float(row[2]) == pytest.approx(fit(X[1], (0, 1)))
    assert len(cli("export", "out/plane", "--points", 5, "--range", 0, 1, 0, 1).out.split()) == 26
    assert {line.count(",") for line in cli("export", "out").out.split()} == {5}
    stored = json.loads(cli("export", "out/plane", "--format", "json").out)
    assert np.array_equal(stored["coefficients"], fit.spline.c)
    for kind in ("spline", "histogram"):
        assert "for one variable" in cli("export", "out/plane", "--format", kind, code=2).err
    cli("plot", "out", "-o", "all.png")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("observables.plane.fit.order=2", "order can only be set for one variable"),
        ("observables.plane.bins=4096", "bins would do"),
        ("observables.line.lower=[0,0]", r"shape [..., 2]"),
    ],
)
@pytest.mark.study
def test_bad_settings_are_refused_at_once(cli, plane, setting, message):
    assert message in cli(*plane, "--set", setting, "--set", "run.streams=4096", code=2).err
    assert not list(Path().rglob("*.h5"))


@pytest.mark.study
def test_the_moving_polaron_to_first_order(cli, no_picture):
    """The one-line diagram, after the integral over the phonon's momentum."""
    cli("init", "--example", "polaron_k")
    settings = (
        "sampler.params.max_order=1",
        "run.samples=3e6",
        "run.fit_every=3e6",
        "run.streams=32",
        "histogram.upper=[1.5,3]",
        "histogram.bins=32",
    )
    cli("run", "polaron_k.toml", *(word for one in settings for word in ("--set", one)))
    fit, (nodes, weights) = bhm.load("runs/polaron_k"), np.polynomial.legendre.leggauss(60)
    for k, tau in ((0.1, 1.0), (0.8, 2.5), (1.4, 1.5)):
        root = np.sqrt(tau) * (1 + nodes) / 2  # of the line's length
        line = (
            np.exp(-(root**2) * (1 - k**2 / 2))
            * special.dawsn(k * root / np.sqrt(2))
            / (k * root / np.sqrt(2))
        )
        exact = np.exp((-0.95 - k**2 / 2) * tau) * (
            1 + np.sqrt(tau / np.pi) * weights @ ((tau - root**2) * line)
        )
        assert abs(fit([k, tau]) - exact) < 3.5 * fit.error([k, tau]) < 0.05 * exact
