import json
import re
import shlex
import shutil
import signal
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from bhm_mpi.parallel.threads import limit_process

limit_process()
threadpool_limits(1, "blas")  # A plugin of pytest may have loaded NumPy already.
pytest.register_assert_rewrite("support")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

CHAIN_CONFIG = """\
[sampler]
name = "chain.py:Chain"
[histogram]
lower = -2
upper = 2
bins = 64
[run]
samples = 120000
streams = 24
chunk = 50
thermalization = 70
[fit]
replicates = 50
"""


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    """Each test works in an empty folder, and leaves no process behind."""
    from support.jobs import Job

    monkeypatch.chdir(tmp_path)
    yield
    while Job.started:
        job = Job.started.pop()
        if job.process.poll() is None:
            job.kill()


@pytest.fixture(params=["mpich", pytest.param("openmpi", marks=pytest.mark.cluster)])
def mpi(request):
    from support.jobs import Launcher

    return Launcher.named(request.param)


@pytest.fixture(
    scope="session",
    params=[
        pytest.param("mpich", marks=pytest.mark.xdist_group("mpich")),
        pytest.param("openmpi", marks=[pytest.mark.xdist_group("openmpi"), pytest.mark.cluster]),
    ],
)
def three_ranks(request, tmp_path_factory):
    """One start of mpiexec, which serves all tests that only need some work done by a team."""
    from support.jobs import Launcher
    from support.standing import StandingRanks

    ranks = StandingRanks(Launcher.named(request.param), tmp_path_factory)
    yield ranks
    ranks.stop()


@pytest.fixture
def cli(capsys):
    """The command in this process, which must end with `code` and without our own traceback."""
    from support.messages import denies_acceptance, is_explained

    from bhm_mpi.cli import main

    def call(*words, code=0):
        numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
        handlers = [signal.getsignal(number) for number in numbers]
        try:
            ended = main([str(word) for word in words])
        except SystemExit as stop:
            ended = stop.code
        finally:
            for number, handler in zip(numbers, handlers, strict=True):
                signal.signal(number, handler)
        out, err = capsys.readouterr()
        assert ended == code, out + err
        assert "a fault in bhm-mpi" not in err
        for line in re.findall(r"^warning: (?!and \d+ more).*", err, re.M):
            assert is_explained(line), f"docs/warnings.md lacks {line}"
            is_for_old_scripts = str(words[-1]).endswith(".param")  # It chooses its exit codes.
            assert code or is_for_old_scripts or not denies_acceptance(line), f"accepted: {line}"
        for line in re.findall(r"^ +bhm-mpi ((?:fit|averages) .*)", err, re.M) * (code == 2):
            _require_usable(shlex.split(line), main, capsys)
        return SimpleNamespace(out=out, err=err, json=lambda: json.loads(out))

    return call


def _require_usable(words, main, capsys):
    """What any refusal suggests must give a result, or at most ask one further question."""
    if "-" not in words and "standard input" not in words:
        ended, err = (
            main([*words, *["--replicates", "0"] * (words[0] == "fit")]),
            capsys.readouterr().err,
        )
        assert ended not in (1, 2) or re.search(r"^ +bhm-mpi ", err, re.M), f"{words}: {err}"


@pytest.fixture
def chain():
    """The words that run a small Markov chain of the user's."""
    shutil.copy(Path(__file__).parent / "support" / "chain.py", "chain.py")
    Path("chain.toml").write_text(CHAIN_CONFIG)
    return ("run", "chain.toml")


@pytest.fixture
def many():
    """The words that run a chain with curves, ratios and averages."""
    shutil.copy(Path(__file__).parent / "support" / "many.py", "many.py")
    shutil.copy(Path(__file__).parent / "support" / "many.toml", "many.toml")
    return ("run", "many.toml")


@pytest.fixture
def no_picture(monkeypatch):
    """For the many runs whose picture is not the point: it takes most of their time."""
    monkeypatch.setattr("bhm_mpi.cli.output.draw_if_possible", lambda fit, folder: None)
    monkeypatch.setattr("bhm_mpi.cli.scan._draw_if_possible", lambda source, rows: None)


@pytest.fixture
def model():
    """Gives the words that run a sampler of support/models.py, with these tables of a config."""
    shutil.copy(Path(__file__).parent / "support" / "models.py", "models.py")

    def words(name, tables=""):
        sampler = name if ":" in name or name.startswith("ising") else f"models.py:{name}"
        Path("model.toml").write_text(f'sampler.name = "{sampler}"\n{tables}\n')
        return "run", "model.toml", "-o", "out"

    return words
