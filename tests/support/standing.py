"""Ranks that stay alive between tests, since starting them costs more than most runs do.

They suit work that ends in order. A test of a signal, a crash or the exit code of `mpiexec`
needs ranks of its own. Each rank runs this file, which takes numbered requests from a folder.
"""

import io
import itertools
import json
import os
import sys
import time
import traceback
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace

RANKS = 3
POLL_SECONDS = 0.05


class StandingRanks:
    def __init__(self, launcher, tmp_path_factory):
        self.launcher = launcher
        self.tmp_path_factory = tmp_path_factory
        self.job = None

    def run(self, *words, codes=(0,)):
        """Run the command on all ranks, without its pictures. It must end with one of `codes`."""
        words = [str(word) for word in words]
        return self.execute(f"from bhm_mpi.cli import main; raise SystemExit(main({words}))", codes)

    def execute(self, source, codes=(0,)):
        """Run Python source on all ranks in the test's folder, within the time limit of a Job."""
        if self.job is None:
            self._start()
        number = next(self.numbers)
        _post(self.folder / f"request-{number}", {"source": source, "cwd": os.getcwd()})
        paths = [self.folder / f"reply-{number}-{rank}" for rank in range(RANKS)]
        try:
            self.job.until(lambda: all(path.exists() for path in paths))
        except BaseException:
            self.stop()  # The next test gets new ranks.
            raise
        replies = [json.loads(path.read_text()) for path in paths]
        err = "".join(reply["err"] for reply in replies)
        assert all(reply["code"] in codes for reply in replies), err
        return SimpleNamespace(code=replies[0]["code"], err=err)

    def stop(self):
        if self.job is not None and self.job.process.poll() is None:
            self.job.kill()
        self.job = None

    def _start(self):
        self.folder = self.tmp_path_factory.mktemp("ranks")
        self.numbers = itertools.count()
        self.job = self.launcher.start(
            RANKS,
            self.folder,
            os.getpid(),
            program=(sys.executable, "-m", "support.standing"),
            cwd=Path(__file__).parents[1],
        )
        self.job.started.remove(self.job)  # It outlives this test.


def _post(path, message):
    """Write the file so that no reader sees a part of it."""
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(message))
    partial.rename(path)


def _answer(request):
    os.chdir(request["cwd"])
    err, code = io.StringIO(), 0
    with redirect_stdout(io.StringIO()), redirect_stderr(err):
        try:
            exec(request["source"], {})
        except SystemExit as stop:
            code = stop.code
        except Exception:  # Otherwise this rank would end, and the test would wait for it.
            traceback.print_exc()
            code = 1
    return {"code": code, "err": err.getvalue()}


def _serve(folder, pytest_pid):
    from mpi4py.MPI import COMM_WORLD

    sys.modules["matplotlib"] = None  # Without it, the commands draw nothing.
    for number in itertools.count():
        path = folder / f"request-{number}"
        while not path.exists():
            os.kill(pytest_pid, 0)  # This raises once pytest has gone.
            time.sleep(POLL_SECONDS)
        _post(folder / f"reply-{number}-{COMM_WORLD.rank}", _answer(json.loads(path.read_text())))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), int(sys.argv[2]))
