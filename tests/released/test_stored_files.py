"""What a released version stored still opens whole, and its runs go on.

stored.json has what those versions made of the same files. tests/io/storage opens later results.
"""

import json
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from released.cases import assert_within_errors

import bhm_mpi as bhm

pytestmark = [
    pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning"),
    pytest.mark.usefixtures("no_picture"),
]
FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = json.loads(Path(__file__).with_name("stored.json").read_text())


def everything_in(fit):
    """All that a user can ask of a fit, as numbers and words."""
    edges = fit.histogram.edges
    x = edges[np.linspace(1, edges.size - 2, 9).astype(int)]
    found = {
        "accepted": fit.accepted,
        "threshold": fit.threshold,
        "consistent_with_zero": fit.consistent_with_zero,
        "knots": fit.knots[1:-1].tolist(),
        "values": fit(x).tolist(),
        "slopes": fit(x, 1).tolist(),
        "integral": list(fit.integral(x[1], x[6])),
        "covariance": fit.covariance(x[2:5]).ravel().tolist(),
        "level_bins": [level.bins for level in fit.levels],
        "reduced_chi2": [level.reduced_chi2 for level in fit.levels],
        "warnings": len(fit.warnings),
    }
    found |= {f"error {method}": fit.error(x, method).tolist() for method in fit.methods}
    found |= asdict(fit.zero_test) | asdict(fit.streams)
    if fit.replicates is not None:
        found["replicates"] = fit.replicate_values(x[4])[:8].tolist()
    return found


@pytest.mark.parametrize("name", ["table", "log"])
def test_a_result_in_format_1_opens_whole(name):
    opened = everything_in(bhm.load(FIXTURES / "format-1" / f"{name}.h5"))
    for key, stored in STORED[f"format 1, {name}"].items():
        if stored is None or isinstance(stored, str):
            assert opened[key] == stored, key
        else:
            size = np.abs(np.array(stored, float)).max(initial=0)
            np.testing.assert_allclose(opened[key], stored, rtol=0, atol=1e-9 * size, err_msg=key)


def test_a_run_in_format_1_goes_on_with_the_same_samples(cli):
    shutil.copytree(FIXTURES / "format-1", "old")
    cli("run", "old/chain.toml", "--set", "run.samples=40000", "-o", "old")
    released = STORED["format 1, resumed"]
    assert [stream.counts.tolist() for stream in bhm.read("old")] == released["counts"]
    assert_within_errors(bhm.load("old"), released)


def test_a_run_in_format_2_goes_on_with_the_same_samples(cli):
    shutil.copytree(FIXTURES / "format-2" / "many", "old")
    cli("run", "old/model.toml", "--set", "run.samples=24000", "-o", "old")
    results = bhm.load("old")
    for name, released in STORED["format 2, resumed"].items():
        if name == "x2":
            assert tuple(results[name]) == pytest.approx(released, rel=1e-9)
        else:
            assert_within_errors(results[name], released)


def test_a_guided_run_in_format_3_goes_on_with_the_same_samples(cli):
    shutil.copytree(FIXTURES / "format-3" / "guided", "old")
    cli("run", "old/slope.toml", "--set", "run.samples=150000", "-o", "old")
    results = bhm.load("old")
    released = STORED["format 3, resumed"]
    assert [stream.counts.tolist() for stream in bhm.read("old")["density"]] == released["counts"]
    assert tuple(results["mean"]) == pytest.approx(released["mean"], rel=1e-9)
    assert_within_errors(results["density"], released["density"])
