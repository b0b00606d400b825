"""The user's own samplers, sound and faulty."""

from pathlib import Path

import numpy as np
import pytest
from support.data import assert_same_streams
from support.jobs import alone

import bhm_mpi as bhm
from bhm_mpi.run.samplers import state

pytestmark = pytest.mark.usefixtures("no_picture")
CLASS = """\
class f:
    def __init__(self, rng): self.steps = 0
    def sample(self, rng, n):
        self.steps += n
        {}
        return rng.random(n), 1.0 + rng.random(n)
    def get_state(self): return {{"steps": {}}}
    def set_state(self, state): self.steps = state["steps"]
"""


def own(source, name="model.py:f", params="{}"):
    Path("study").mkdir(exist_ok=True)
    Path("study", name.partition(":")[0].removesuffix(".py") + ".py").write_text(source)
    Path("study/own.toml").write_text(
        f'sampler = {{ name = "{name}", params = {params} }}\n'
        "histogram = { lower = 0, upper = 1, bins = 32 }\n"
        "run = { samples = 16000, streams = 16, fit_every = 8000 }\n"
    )
    return "run", "study/own.toml", "-o", "out"


@pytest.mark.parametrize("name", ["model.py:f", "my_importable_model:f"])
def test_a_function_gets_its_parameters_and_its_streams_generator(cli, name):
    cli(*own("def f(rng, n, height): return rng.random(n), height", name, "{ height = 3.0 }"))
    x = np.random.default_rng(np.random.SeedSequence(1, spawn_key=(5,))).random(1000)
    stream = bhm.read("out")[5]
    np.testing.assert_array_equal(stream.counts, np.histogram(x, 32, (0, 1))[0])
    assert (stream.means == 3).all()


def test_thermalization_is_discarded_once_for_each_stream(cli):
    words = own(
        CLASS.format("return rng.random(n), range(self.steps - n, self.steps)", "self.steps")
    )
    for samples in (8000, 16000):  # The values count the steps, so they drift.
        cli(*words, "--set", "run.thermalization=700", "--set", f"run.samples={samples}", code=4)
    for stream in bhm.read("out"):
        assert stream.counts @ stream.means == pytest.approx(sum(range(700, 1700)))


@pytest.mark.parametrize(
    ("source", "code", "cause"),
    [
        ("def f(rng, n:", 2, "SyntaxError"),
        ("import absent_module", 2, "No module named 'absent_module'"),
        ("def g(rng, n): pass", 2, "has no 'f'"),
        ("def f(rng, n, beta): pass", 2, "missing a required argument: 'beta'"),
        ("class f: sample = 1", 2, "no get_state and no set_state"),
        ("def f(rng, n): return rng.random(n)", 2, "stream 0: it must return (x, values)"),
        ("def f(rng, n): return rng.random((2, n)), 1", 2, "x of shape (2, "),
        ("def f(rng, n): return rng.random(n), float('nan')", 2, "stream 0"),
        ("def f(rng, n): return rng.random(n), 1, float('inf')", 2, "norm"),
        (CLASS.format("", "object()"), 2, "['steps'] (object) cannot be saved"),
        ("def f(rng, n):\n    return 1 / 0", 1, 'model.py", line 2, in f'),
    ],
)
def test_a_faulty_sampler_is_reported_at_the_start(cli, source, code, cause):
    done = cli(*own(source), code=code)
    assert cause in done.err and "bhm_mpi/" not in done.err
    assert not Path("out/checkpoint.h5").exists()


@pytest.mark.cluster
def test_a_late_failure_on_one_rank_ends_the_job_and_spares_the_checkpoint(mpi, cli):
    failing = "assert self.steps < 1500 or rng.bit_generator.seed_seq.spawn_key != (13,), 'lost'"
    words = own(CLASS.format(failing, "self.steps"))
    cli(*words)
    before = bhm.read("out")
    job = mpi.run(3, *words, "--set", "run.samples=1e12", "--set", "run.fit_every=1e12").expect(1)
    assert job.err.count("stream 13 failed") == 1 and "AssertionError: lost" in job.err
    assert_same_streams(bhm.read("out"), before)


@pytest.mark.study
def test_a_samplers_garbage_is_collected_and_its_open_file_is_not_lost():
    source = """\
import weakref
log, knots = open("log.txt", "w"), weakref.WeakSet()
class Knot: pass
def f(rng, n):
    for _ in range(n):
        knots.add(knot := Knot())
        knot.itself = knot
    print(len(knots), file=log)
    return rng.random(n), 1.0 + rng.random(n)
"""
    alone(*own(source)).finish().expect(0)
    alive = np.loadtxt("log.txt")
    assert alive.size >= 32 and alive.max() < 8000  # of 16,000


def test_a_state_comes_back_bit_for_bit_and_type_for_type():
    saved = {
        "array": np.arange(6, dtype=np.int8).reshape(2, 3).T,
        "nested": {"pair": (0.1 + 0.2, [2**100, None, 1j]), "scalar": np.float32(0.1)},
        "empty": np.empty((0, 5)),
        "infinite": -np.inf,
    }
    assert repr(state.decode(state.encode(saved))) == repr(saved)
