"""Sample on every rank, merge, find the knots, and bootstrap across the ranks.

Run it alone, or under mpiexec or srun. If DIR has a checkpoint, the run goes on from there, on
any number of ranks. SIGUSR1, SIGTERM and Ctrl-C stop it with a checkpoint and exit code 75.
"""

import argparse
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from bhm_mpi.cli import collector, exits, output
from bhm_mpi.cli.arguments import add_config, add_json, add_verbose
from bhm_mpi.runner.stopping import Stopper
from bhm_mpi.storage.atomic import to_json

if TYPE_CHECKING:
    from bhm_mpi.runner.run import Ending

EXAMPLES = """\
  mpiexec -n 2 bhm-mpi run config.toml
  bhm-mpi run config.toml -o runs/long --set run.samples=1e8 --set fit.order=2
"""


def configure(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "-o", "--output", metavar="DIR", help="the run's folder (default: runs/<name of CONFIG>)"
    )
    parser.add_argument(
        "--restart", action="store_true", help="move the run in DIR aside, and begin anew"
    )
    add_json(parser)
    add_verbose(parser)


def execute(arguments: argparse.Namespace, session: exits.Session) -> int:
    with closing(Stopper()) as stopper:
        return _execute(arguments, session, stopper)


def _execute(arguments: argparse.Namespace, session: exits.Session, stopper: Stopper) -> int:
    with collector.importing():
        team = session.join()
        stopper.listen()
        from bhm_mpi.runner.plan import read_plan
        from bhm_mpi.runner.run import run

    plan = read_plan(team, arguments.config, arguments.set, team.size)
    if plan.sampler.is_built_in:
        collector.skip_at_exit()
    folder = Path(arguments.output or Path("runs", Path(arguments.config).stem))
    ending = run(team, plan, folder, stopper, arguments.restart, output.draw_together)
    return team.on_root(lambda: _report(ending, folder, arguments.json, arguments.verbose))


def _report(ending: "Ending", folder: Path, as_json: bool, verbose: bool) -> int:
    outcomes, summary = ending.outcomes, ending.summary or {}
    done = f"{summary['samples']:,} of {summary['target_samples']:,} samples"
    if ending.stopped_by:
        output.tell(
            f"Stopped by {ending.stopped_by} at {done}, with a checkpoint in {folder}. "
            "The same command goes on from there"
        )
        if as_json:
            print(to_json(summary), end="", flush=True)
        return exits.STOPPED
    if summary["samples"] < summary["target_samples"]:
        output.tell(f"run.target_error is reached at {done}")
    output.show(outcomes, summary, as_json, verbose)
    output.tell(f"The results are in {folder}")
    return output.exit_code(outcomes)
