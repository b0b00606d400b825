import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats
from support.data import CONFIGS, ROOT, assert_same_streams
from support.jobs import stored_status
from support.marks import study_case

import bhm_mpi as bhm

pytestmark = pytest.mark.usefixtures("no_picture")
CONFIG = """
[sampler]
name = "walkers.py:Walker"
[histogram]
bins = 128
[guide]
observable = "x"
[run]
samples = 4e5
streams = 16
fit_every = 1.5e5
[fit]
replicates = 0
"""
PLAIN = CONFIG.replace('observable = "x"', "").replace(
    'Walker"', 'Walker"\nparams = {form = "plain"}'
)
TOTAL = integrate.quad(lambda x: np.exp(-10 * (x * x - 1) ** 2), -3, 3)[0]


def density(x):
    return np.exp(-10 * (x * x - 1) ** 2) / TOTAL


def config(text):
    shutil.copy(Path(__file__).parents[2] / "support" / "walkers.py", "walkers.py")
    Path("run.toml").write_text(text)
    return ("run", "run.toml", "-o", "out")


def sets(*settings):
    return [f"--set={one}" for one in settings]


def assert_within(fit, x, truth):
    assert (np.abs(fit(x) - truth) < 4 * fit.error(x)).all()


def assert_guide_is_frozen(cli, words):
    assert "guide.share" in cli(*words, *sets("guide.share=0.5"), code=2).err
    shown = cli("status", "out").out
    assert "frozen" in shown and "Unreached   nothing" in shown
    cli("plot", "out", "-o", "report.html")
    assert "The bias and the counts" in Path("report.html").read_text()


@pytest.mark.study
def test_every_observable_comes_out_unbiased(cli):
    more = """
    [observables.y]
    lower = -3
    upper = 3
    [observables.mean]
    fit = {over = "counts"}
    [observables.signed]
    fit = {over = "sign", estimator = "smooth"}
    """
    summary = cli(*config(CONFIG + more), "--json").json()
    found, x = bhm.load("out"), np.linspace(-1.25, 1.25, 11)
    assert summary["samples"] == summary["target_samples"] == 400_000
    assert not summary["warnings"]
    for name, factor in (("x", 1), ("signed", 1), ("normed", 2), ("pairs", 1)):
        assert_within(found[name], x, factor * density(x))
    assert (found["x"].error(x) < 0.06 * density(x)).all()
    grid = np.linspace(-2, 2, 2001)
    joint = density(grid) * stats.norm.pdf(x[:, None] - grid) * 0.002
    assert_within(found["y"], x, joint.sum(axis=1))
    assert_within(found["mean"], x, joint @ grid / joint.sum(axis=1))
    assert abs(found["x2"] - 0.002 * grid**2 @ density(grid)) < 4 * found["x2"].error
    assert np.corrcoef(found["x"].draws(1), found["normed"].draws(1))[0, 1] > 0.8
    assert (
        "over = 'counts'" in cli("fit", "out", "--observable", "y", "--over", "counts", code=2).err
    )


@pytest.mark.cluster
def test_killed_while_it_learns_it_resumes_on_other_ranks_bit_for_bit(cli, three_ranks):
    words = config(PLAIN)
    mpi = three_ranks.launcher
    job = mpi.start(2, *words, *sets("run.checkpoint_interval=0.1"), env={"WALKER_PAUSE": "0.02"})
    job.until(lambda: stored_status("out")["checkpoint_samples"] > 3000).kill()
    assert "learning, after round" in cli("status", "out").out
    for command in ("fit", "export"):
        assert "still learning" in cli(command, "out", code=2).err
    cli("plot", "out", "-o", "early.html")
    assert "Resuming" in three_ranks.run(*words).err
    cli(*words, "-o", "unbroken")
    assert_same_streams(bhm.read("out"), bhm.read("unbroken"))
    assert_guide_is_frozen(cli, words)


def test_a_run_stored_in_format_3_opens_and_goes_on_under_its_guide(cli):
    shutil.copytree(ROOT / "tests/fixtures/format-3/guided", "old")
    x, *stored = np.loadtxt("old/density/fit.csv", delimiter=",", skiprows=1, usecols=(0, 1, 2)).T
    fit, guide = bhm.load("old")["density"], stored_status("old")["guide"]
    np.testing.assert_allclose([fit(x), fit.error(x)], stored, rtol=1e-8)
    longer = cli("run", "old/slope.toml", "-o", "old", *sets("run.samples=150000"), "--json")
    assert "at 100,000 samples" in longer.err
    np.testing.assert_allclose(longer.json()["guide"]["bias"], guide["bias"], rtol=1e-12)
    assert_within(bhm.load("old")["density"], x, 8 * np.exp(-8 * x) / (1 - np.exp(-8)))


@pytest.mark.study
def test_a_finished_run_goes_on_under_its_frozen_guide(cli):
    words = config(PLAIN)
    first = cli(*words, "--json").json()
    target = stored_status("out")["rounds"][-1]["relative_error"] / 1.5
    longer = cli(*words, *sets("run.samples=4e6", f"run.target_error={target}"), "--json").json()
    assert first["guide"]["bias"] == longer["guide"]["bias"]
    assert first["samples"] < longer["samples"] < 4e6
    fit, x = bhm.load("out"), np.linspace(-1.4, 1.4, 29)
    assert 0.7 * target < np.sqrt(np.mean((fit.error(x) / fit(x)) ** 2)) < 1.2 * target
    assert_guide_is_frozen(cli, words)


@pytest.mark.parametrize(
    ("factor", "words"),
    [(0, "ignores the bias"), (-1, "wrong sign"), (2, "wrong factor"), (0.5, "wrong factor")],
)
def test_a_sampler_that_disobeys_is_found_out_while_it_learns(cli, factor, words):
    assert words in cli(*config(PLAIN), *sets(f"sampler.params.factor={factor}"), code=1).err
    assert not Path("out/result.h5").exists()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["sampler.name=cubic"], "has no set_bias"),
        (["sampler.params.form=summed"], "a number for each step"),
        (["sampler.params.form=ragged"], "must belong to a step"),
        (["guide.observable=pairs"], "one entry a step"),
        (["guide.observable=x2"], "no curve 'x2'"),
        (["guide.share=1"], "between 0 and 1"),
        (["run.samples=1000"], "raise run.samples"),
    ],
)
def test_mistakes_are_refused_before_the_run_starts(cli, settings, words):
    assert words in cli(*config(CONFIG), *sets(*settings), code=2).err
    assert not Path("out").exists()


@pytest.mark.study
def test_two_variables(cli):
    text = PLAIN.replace('Walker"\nparams = {form = "plain"}', 'Plane"').replace("128", "32")
    assert "warning" not in cli(*config(text)).err
    fit, x = bhm.load("out"), np.array([[0.1, 0.1], [0.5, 0.2], [0.9, 0.9]])
    truth = stats.truncexpon(8, scale=1 / 8).pdf(x[:, 0]) * stats.truncexpon(6, scale=1 / 6).pdf(
        x[:, 1]
    )
    assert_within(fit, x, truth)
    assert (fit.error(x) < 0.02 * truth).all()
    cli("plot", "out", "-o", "report.html")


@pytest.mark.study
def test_a_hundred_kt(cli):
    settings = sets("sampler.params.barrier=100", "run.samples=3e6", "run.fit_every=1e7")
    assert "warning" not in cli("run", CONFIGS / "double_well.toml", "-o", "out", *settings).err
    x = np.linspace(-1.35, 1.35, 20)
    value, error = bhm.load("out").free_energy(x, zero=-1)
    assert (np.abs(value - 100 * (x * x - 1) ** 2) < 4 * error).all()
    assert error.max() < 0.1


@pytest.mark.study
def test_chains_that_are_too_slow_are_not_accepted(cli):
    settings = sets(
        "sampler.params.step=0.04", "run.samples=8e6", "run.streams=128", "run.fit_every=1e7"
    )
    err = cli("run", CONFIGS / "double_well.toml", "-o", "out", *settings, code=4).err
    assert "learning had not ended" in err and "have not crossed" in err
    with pytest.warns(bhm.FitWarning, match="learning had not ended|have not crossed"):
        bhm.read("out")


@pytest.mark.parametrize("bins", [17, study_case(1024)])
def test_the_ising_model_against_enumeration(cli, bins):
    spins = np.array(list(itertools.product([-1, 1], repeat=16))).reshape(-1, 4, 4)
    energies = -(spins * (np.roll(spins, 1, 1) + np.roll(spins, 1, 2))).sum(axis=(1, 2))
    bounds = ("histogram.lower=-34", "histogram.upper=34", f"histogram.bins={bins}")
    settings = sets("sampler.params.side=4", "run.samples=4e5", "run.fit_every=1e7", *bounds)
    assert "warning" not in cli("run", CONFIGS / "ising.toml", "-o", "out", *settings).err
    fit = bhm.load("out")
    for level in range(-32, 33, 4):
        share, error = fit.integral(level - 2, level + 2)
        assert abs(share - np.mean(energies == level)) <= 4 * error + 1e-15
        assert error < max(0.05 * share, 2**-16 / 100)  # two levels have no state, and only a limit


@pytest.mark.study
def test_the_polaron_with_a_guide_is_the_tuned_one(cli):
    short = sets("histogram.upper=10", "run.samples=1.5e6", "run.fit_every=1e7", "run.streams=16")
    cli("run", CONFIGS / "polaron_long.toml", "-o", "guided", *short)
    cli("run", CONFIGS / "polaron.toml", "-o", "tuned", *short, "--set=fit.estimator=smooth")
    guided, tuned, tau = bhm.load("guided"), bhm.load("tuned"), np.array([0.5, 3, 9])
    shift = np.exp((2.8 - 2.07) * tau)
    errors = np.hypot(guided.error(tau) * shift, tuned.error(tau))
    assert (np.abs(guided(tau) * shift - tuned(tau)) < 3.5 * errors).all()
    assert (errors < 0.1 * tuned(tau)).all()
