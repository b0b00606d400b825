"""What a run finds out by itself, and what a sampler may do."""

import json
import re
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.data import assert_same_streams, outside_data
from support.jobs import Job, alone, stored_status

import bhm_mpi as bhm

pytestmark = pytest.mark.usefixtures("no_picture")
AUTO = 'run.thermalization = "auto"\n'
RELAXING = AUTO + "sampler.params = { memory = 0.99, start = 20.0 }\nrun.streams = 32\n"


def returning(model, returned, tables="run = { samples = 2e5, streams = 32 }"):
    Path("s.py").write_text(f"import numpy as np\ndef draw(rng, n):\n    return {returned}\n")
    return model("s.py:draw", tables)


def test_the_pilot_outlasts_a_slow_start_and_says_what_it_chose(cli, model):
    done = cli(*model("Slow", RELAXING + "run.samples = 4e5"), "--json")
    found, steps = bhm.load("out"), done.json()["thermalization"]
    # The start decays as 20·0.99ᵗ, and would shift the mean of 12,500 steps by 0.16·0.99ᵗ.
    assert 400 < steps <= 4096 and f"run.thermalization = {steps}" in done.err
    assert abs(found["x"] - 1) < 4 * found["x"].error and "have not settled" not in done.err
    assert found["P"].histogram.edges[-1] < 8 and "for P, 1024 bins" in cli("status", "out").out


@pytest.mark.study
def test_a_pilot_that_never_sees_rest_gives_up_with_a_warning(cli, model):
    tables = AUTO + "sampler.params = { memory = 0.99999, start = 1e4 }\nrun.samples = 2000"
    tables += "\nrun.streams = 16\nrun.fit_every = 2000\nfit.replicates = 0"
    assert "the pilot has given up" in cli(*model("Slow", tables), code=4).err


@pytest.mark.parametrize(
    ("drawn", "law", "ends"),
    [
        ("rng.normal(3, 2, n)", stats.norm(3, 2), None),
        ("rng.random(n)", stats.uniform(), (0, 1)),
        ("rng.uniform(-np.pi, np.pi, n)", stats.uniform(-np.pi, 2 * np.pi), (-np.pi, np.pi)),
        ("1e-9 * rng.exponential(size=n)", stats.expon(0, 1e-9), (0, None)),
        ("rng.chisquare(6, n)", stats.chi2(6), None),
        ("1e7 + rng.normal(size=n)", stats.norm(1e7), None),
        ("rng.standard_cauchy(n)", stats.cauchy(), None),
    ],
)
@pytest.mark.study
def test_a_domain_has_a_margin_beyond_a_tail_and_none_beyond_a_bound(cli, model, drawn, law, ends):
    done = cli(*returning(model, f"{drawn}, 1.0"), "--set", "fit.estimator=smooth")
    fit, x = bhm.load("out"), law.ppf(np.linspace(0.002, 0.998, 30))
    assert (np.abs(fit(x) - law.pdf(x)) < 4.5 * fit.error(x)).all() and "warning" not in done.err
    assert fit.histogram.outside < 1e-3 * fit.histogram.total
    for found, end in zip(fit.histogram.edges[[0, -1]], ends or (), strict=False):
        assert end is None or found == pytest.approx(end, abs=2e-3 * law.std())


@pytest.mark.parametrize("levels", [2, 5, 1025, pytest.param(65_536, marks=pytest.mark.study)])
def test_a_lattice_gets_a_bin_and_a_row_for_each_level(cli, model, levels):
    words = returning(model, f"0.25 * rng.integers({levels}, size=n), 1.0", "run.streams = 32")
    assert "levels of a lattice" in cli(*words, "--set", "run.samples=2e6").err
    fit = bhm.load("out")
    x, value, error = np.loadtxt("out/fit.csv", delimiter=",", skiprows=1, usecols=(0, 1, 2)).T
    assert fit.options.estimator == "discrete" and fit.histogram.outside == 0
    assert x[:levels].tolist() == (0.25 * np.arange(levels)).tolist()
    exact = 4 * np.sqrt((1 - 1 / levels) / levels / 2e6)
    assert np.median(error[:levels]) == pytest.approx(exact, rel=0.15)
    assert np.abs(value[:levels] - 4 / levels).max() < 6 * exact
    for count in {levels // 2, -(-levels // 300)}:  # a sum over many levels, and over a few
        share, found = count / levels, fit.integral(-0.125, 0.25 * count - 0.125)
        assert found.error == pytest.approx(np.sqrt(share * (1 - share) / 2e6), rel=0.3)


def test_a_mean_on_a_lattice_shares_its_bins_and_survives_empty_levels(cli, model):
    k = "rng.poisson(9, n).clip(None, 14) + 21 * (rng.random(n) < 0.1)"
    returned = f'{{"P": (k := {k}, 1.0), "mean": (k, k + rng.normal(size=n))}}'
    cli(*returning(model, returned, "run.samples = 1e5\nobservables.mean.fit.over = 'P'"))
    mean = bhm.load("out")["mean"]
    assert abs(mean(9.0) - 9) < 4 * mean.error(9.0) < 0.1
    assert not mean.sampled(18.0) and mean.error(18.0) > 5


def test_samples_that_leave_the_pilots_domain_are_told(cli, model):
    Path("s.py").write_text(
        "class Late:\n    def __init__(self, rng): self.steps = 0\n"
        "    def sample(self, rng, n):\n        self.steps += n\n"
        "        return rng.normal(size=n) + 50 * (self.steps > 2000), 1.0\n"
        "    def get_state(self): return {'steps': self.steps}\n"
        "    def set_state(self, state): self.steps = state['steps']\n"
    )
    done = cli(*model("s.py:Late", "run = { samples = 64000, streams = 16 }"), code=4)
    assert "outside the domain that the pilot chose" in done.err


@pytest.mark.study
def test_levels_in_a_given_domain_get_one_warning_that_names_discrete(cli, model):
    tables = "run = { samples = 1e5, fit_every = 1e5 }\nfit.replicates = 0\n"
    tables += "histogram = { lower = -1, upper = 1 }"
    cli(*returning(model, "rng.binomial(64, 0.5, n) / 32 - 1, 1.0", tables), code=4)
    (warning,) = bhm.load("out").warnings
    assert "'discrete'" in warning and "65 bins from -1.015625 to 1.015625" in warning


@pytest.mark.parametrize(
    ("returned", "tables", "code", "cause"),
    [
        ('{"a": rng.random(n) + 1 // 0}', "", 1, "ZeroDivisionError"),
        ('{"a/b": rng.random(n)}', "", 2, "unfit for a folder"),
        ('{"a": rng.random((3, n + 5))}', "", 2, "one number for each"),
        ("rng.random((n, 2)), 1.0", "", 2, r"bins = \[128, 128\] or bins = 1024"),
        ("rng.random(n), 1.0", "fit.periodic = true", 2, "lower and upper are needed"),
        ("rng.random(n), 1.0", "run.thermalization = 'long'", 2, "or 'auto'"),
        ('{"a": rng.random(n)}', "run.target_error.b = 0.1", 2, "there is no 'b'"),
        (
            "rng.random(n), 1.0",
            "histogram = { lower = 0, upper = 1, bins = 70000 }\nfit.estimator = 'discrete'",
            2,
            "at most 65536",
        ),
    ],
)
def test_what_can_be_refused_leaves_no_folder(cli, model, returned, tables, code, cause):
    assert re.search(cause, cli(*returning(model, returned, tables), code=code).err)
    assert not Path("out").exists()


def test_two_variables_get_a_domain_once_their_number_is_told(cli, model):
    tables = "run = { samples = 1e5, streams = 16, fit_every = 1e5 }\nhistogram.bins = [32, 32]"
    cli(*returning(model, "np.c_[rng.random(n), rng.normal(size=n)], 1.0", tables))
    fit = bhm.load("out")
    assert abs(fit([0.5, 0.0]) - stats.norm.pdf(0)) < 4 * fit.error([0.5, 0.0])


@pytest.mark.cluster
def test_stopped_in_its_pilot_it_goes_on_as_an_unbroken_run(cli, model, three_ranks):
    words = model("Slow", RELAXING + "run.samples = 64000\nfit.replicates = 0")
    Path("models.py").write_text(
        Path("models.py").read_text().replace("self.pause * n +", "0.03 * ('SLOW' in os.environ) +")
    )
    job = alone(*words, env={"SLOW": ""}).until(
        lambda: "pilot" in stored_status("out").get("phase", "")
    )
    job.process.send_signal(signal.SIGUSR1)
    job.finish().expect(75)
    assert "still in its pilot" in cli("fit", "out", code=2).err
    code = three_ranks.run(*words, codes=(0, 4)).code
    cli(*words[:3], "unbroken", code=code)
    assert_same_streams(bhm.read("out")["P"], bhm.read("unbroken")["P"])
    assert tuple(bhm.load("out")["x"]) == pytest.approx(tuple(bhm.load("unbroken")["x"]), rel=1e-12)


def test_an_array_of_averages_loads_with_its_errors_and_draws(cli, model):
    returned = (
        '{"G": (x := rng.normal(size=(n, 1, 1))) + np.arange(6).reshape(2, 3), "x": x[:, 0, 0]}'
    )
    cli(*returning(model, returned))
    found = bhm.load("out")
    G, exact = found["G"], 1 / np.sqrt(2e5)
    assert G.draws().shape == (1000, 2, 3) and np.asarray(G).shape == G.tau.shape == (2, 3)
    assert np.abs(G.value - np.arange(6).reshape(2, 3)).max() < 4 * exact
    assert G.error == pytest.approx(exact, rel=0.4) and G.tau == pytest.approx(0.5, rel=0.3)
    assert bhm.derive(lambda g, x: g - x, G, found["x"]).error.max() < 1e-9
    assert '"G[1,2]",,' in cli("export", "out").out and "array" in cli("status", "out").out
    cli("plot", "out", "-o", "report.html")


@pytest.mark.study
def test_a_slow_sampler_gets_a_chunk_and_stops_in_time_while_it_thermalises(cli, model):
    words = model(
        "Slow", "sampler.params.pause = 0.25\nrun = { samples = 300, thermalization = 200 }"
    )
    job = alone(*words).until(Path("out/status.json").exists)
    start = time.monotonic()
    job.process.send_signal(signal.SIGUSR1)
    assert re.search("run.chunk = [48], since a step takes", job.finish().expect(75).err)
    assert time.monotonic() - start < 10
    assert json.loads(Path("out/summary.json").read_text())["chunk"] in (4, 8)


@pytest.mark.study
def test_compiling_is_not_taken_for_a_slow_step(cli, model):
    tables = "sampler.params.compiling = 1.0\nrun = { samples = 64000, streams = 16 }"
    assert cli(*model("Slow", tables), "--json").json()["chunk"] is None


def test_large_states_get_fewer_streams_or_a_refusal(cli, model, monkeypatch):
    monkeypatch.setattr("bhm_mpi.run.runner.trial.memory_at_hand", lambda: 41_000_000)
    words = model("Slow", "sampler.params.mb = 1\nrun.samples = 4e4")
    assert "run.streams = 20, since a state has 1 MB" in cli(*words).err
    monkeypatch.setattr("bhm_mpi.checks.memory_at_hand", lambda: 1e8)
    assert (
        "states of 128 streams" in cli(*words, "--restart", "--set", "run.streams=128", code=2).err
    )


@pytest.mark.study
def test_a_run_leaves_numbas_cache_fit_for_a_plain_import(model):
    Path("cached.py").write_text(
        "import numba\n@numba.njit(cache=True)\ndef k(rng, n): return rng.random(n)\n"
        "def f(rng, n): return {'a': k(rng, n)}\n"
    )
    alone(*model("cached.py:f", "run.samples = 1e4")).finish().expect(0)
    code = "import cached, numpy; cached.f(numpy.random.default_rng(), 3)"
    Job(sys.executable, "-c", code).finish().expect(0)


@pytest.mark.study
def test_the_bias_of_an_angle_is_periodic(cli):
    done = cli("run", outside_data("inputs", "guide-periodic", "ring.toml"), "-o", "out")
    jumps = [float(one) for one in re.findall(r"u\(pi\) - u\(-pi\) = (\S+)", done.out)]
    assert jumps and not any(jumps)
    fit, x = bhm.load("out"), np.linspace(-3.1, 3.1, 20)
    exact = np.exp(-5 * np.sin(x)) / (2 * np.pi * np.i0(5))
    assert (np.abs(fit(x) - exact) < 4.5 * fit.error(x)).all()
