"""Chains that disagree, drift or are too short are told, and healthy ones are not."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.data import ROOT
from support.relaxing import chains, integrated_time

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
CONFIG = """\
[sampler]
name = "relaxing.py:Relaxing"
[histogram]
lower = -6
upper = 10
bins = 64
[run]
streams = 16
samples = 48000
fit_every = 48000
thermalization = 0
[fit]
replicates = 0
"""


@pytest.fixture
def run(cli, no_picture):
    shutil.copy(ROOT / "tests" / "support" / "relaxing.py", "relaxing.py")
    Path("run.toml").write_text(CONFIG)

    def call(params="", out="out", code=0, **settings):
        words = [f"--set=run.{name}={value}" for name, value in settings.items()]
        words += [f"--set=sampler.params={{{params}}}", "--restart", "-o", out]
        return cli("run", "run.toml", *words, code=code), bhm.load(out)

    return call


def warnings_by_name():
    summary = json.loads(Path("out/summary.json").read_text())
    return [str(one["warnings"]) for one in summary["observables"].values()]


@pytest.mark.parametrize("memory", [0, 0.9])
@pytest.mark.parametrize("means", [[0, 4], [0, 1], [0, 0, 0, 2], [0] * 5 + [4] * 3])
def test_chains_in_different_wells_disagree(means, memory):
    paths = chains(np.random.default_rng(0), len(means), 4000, memory) + np.c_[means]
    fit = bhm.fit(list(paths), estimator="positive", replicates=0)
    assert str(fit.warnings).count("the chains disagree") == 1
    error = fit.integral(paths.min(), paths.max(), weight=lambda x: x).error
    assert error == pytest.approx(stats.sem(paths.mean(axis=1)), rel=0.3)


def test_chains_of_different_widths_disagree():
    paths = chains(np.random.default_rng(0), 4, 4000, 0.8) * np.c_[[1, 1, 1, 2]]
    assert "the chains disagree" in str(bhm.fit(list(paths), replicates=0).warnings)


@pytest.mark.parametrize(("count", "times"), [(2, 200), (4, 100), (16, 10)])
@pytest.mark.study
def test_chains_that_differ_as_their_memory_explains_do_not(count, times):
    alarms = 0
    for seed in range(12):
        paths = chains(np.random.default_rng(seed), count, 20 * times, 0.95)
        warnings = bhm.fit(list(paths), replicates=0, estimator="smooth").warnings
        alarms += bool(re.search("disagree|not settled", str(warnings)))
    assert alarms <= 1


@pytest.mark.study
def test_the_burn_in_of_walkers_that_began_in_a_small_ball():
    paths = chains(np.random.default_rng(0), 32, 2000, 0.95)
    paths *= np.minimum(1e-4 * 1.05 ** np.arange(2000), 1)  # their mean is right from the start
    assert "have not settled" in str(bhm.fit(list(paths), estimator="positive", discard=0).warnings)
    fit = bhm.fit(list(paths), estimator="positive")
    assert not fit.warnings and abs(fit(0) - stats.norm.pdf(0)) < 4 * fit.error(0) < 0.05


@pytest.mark.study
def test_settled_chains_lose_little_to_the_burn_in():
    sets = (chains(np.random.default_rng(seed), 8, 4000, 0.9) for seed in range(10))
    kept = [sum(part.counts.sum() for part in bhm.read(list(one), discard="auto")) for one in sets]
    assert np.mean(kept) > 0.95 * 8 * 4000


def test_the_autocorrelation_time_of_an_average(run, cli):
    found = [run(seed=seed)[1] for seed in range(5)]  # 16 streams of 316 τ
    misses = [abs(one["x"].tau / integrated_time(0.9) - 1) for one in found]
    assert sorted(misses)[-2] < 0.2
    assert found[-1]["noise"].tau == pytest.approx(0.5, rel=0.25)
    shown = cli("status", "out", "--json").json()["observables"]["x"]
    assert shown["tau"] == found[-1]["x"].tau and 0.03 < shown["tau_error"] / shown["tau"] < 0.2


@pytest.mark.parametrize("streams", [1, 3])
def test_the_error_of_an_average_from_few_long_streams(run, streams):
    runs = [run(seed=seed, streams=streams) for seed in range(8)]
    exact = np.sqrt(2 * integrated_time(0.9) / 48_000)
    assert np.mean([found["x"].error for _, found in runs]) == pytest.approx(exact, rel=0.2)
    assert sum("warning" in done.err for done, _ in runs) <= 1


@pytest.mark.parametrize(("streams", "chunk"), [(1, 100_000), (3, 100)])
def test_a_curve_from_few_streams_has_the_errors_of_many_also_when_stored(run, cli, streams, chunk):
    x = np.linspace(-2, 2, 21)
    many = run("curve=true", out="many", streams=64, samples=128_000)[1]["density"]
    few = run("curve=true", streams=streams, chunk=chunk, samples=128_000)[1]["density"]
    assert not few.warnings
    assert np.mean(few.error(x, "propagated") / many.error(x, "propagated")) == pytest.approx(
        1, rel=0.3
    )
    stored = bhm.fit(bhm.read("out")["density"], replicates=0)
    np.testing.assert_allclose(stored.error(x), few.error(x), rtol=1e-6)


def test_one_short_stream_is_told(run):
    assert "too short" in run("memory=0.99", streams=1, samples=4000, code=4)[0].err


@pytest.mark.parametrize("fit_every", [16_000, 64_000])
def test_a_drift_is_told_once_and_its_advice_cures_it(run, fit_every):
    model, size = "memory=0.99, start=8.0, curve=true", {"samples": 64_000, "fit_every": fit_every}
    done, found = run(model, code=4, **size)
    (steps,) = re.findall(r"Discard about ([\d,]+) more", " ".join(done.err.split()))
    assert all("have not settled" in warnings for warnings in warnings_by_name())
    done, found = run(model, thermalization=steps.replace(",", ""), **size)
    assert "settled" not in done.err and abs(found["x"].value) < 4 * found["x"].error


def test_streams_in_different_wells_put_all_observables_in_doubt(run):
    assert run("wells=4.0", code=4)[0].err.count("the chains disagree") == 1
    assert all("the chains disagree" in warnings for warnings in warnings_by_name())


@pytest.mark.study
def test_a_target_error_ends_no_run_that_drifts(run, cli):
    size = {"samples": 64_000, "fit_every": 320, "target_error": 0.2}
    run("memory=0.0, mean=1.0", **size)
    early = cli("status", "out", "--json").json()["samples"]
    run("start=8.0, memory=0.99, mean=1.0", code=4, **size)
    assert early < 8000 and cli("status", "out", "--json").json()["samples"] == 64_000


@pytest.mark.cluster
def test_ranks_tell_the_same_as_one_process(run, three_ranks):
    alone = run("memory=0.99, start=8.0, curve=true", code=4)[1]
    model = "--set=sampler.params={memory=0.99, start=8.0, curve=true}"
    three_ranks.run("run", "run.toml", model, "-o", "ranks", codes=(4,))
    shared = bhm.load("ranks")
    assert shared["density"].warnings == alone["density"].warnings != ()
    assert shared["x"].tau == pytest.approx(alone["x"].tau)


def test_an_older_checkpoint_has_blocks_from_where_it_resumes(cli, no_picture):
    shutil.copytree(ROOT / "tests" / "fixtures" / "format-2" / "many", "old")
    assert bhm.load("old")["x2"].tau is None
    cli("run", "old/model.toml", "--set", "run.samples=48000", "-o", "old")
    assert bhm.load("old")["x2"].tau > 0.3
