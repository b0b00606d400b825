"""Sample on every rank, merge, find the knots, and bootstrap across the ranks.

Run it alone, or under mpiexec or srun. If DIR has a checkpoint, the run goes on from there, on
any number of ranks. SIGUSR1, SIGTERM and Ctrl-C stop it with a checkpoint and exit code 75.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from bhm_mpi.cli import collector, exits, output
from bhm_mpi.cli.arguments import add_config, add_json
from bhm_mpi.runner.stopping import Stopper

if TYPE_CHECKING:
    from bhm_mpi.runner.run import Outcome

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


def execute(arguments: argparse.Namespace, session: exits.Session) -> int:
    stopper = Stopper()
    with collector.importing():
        team = session.join()
        stopper.listen()
        from bhm_mpi.runner.plan import read_plan
        from bhm_mpi.runner.run import run

    plan = read_plan(team, arguments.config, arguments.set, team.size)
    if plan.sampler.is_built_in:
        collector.skip_at_exit()
    folder = Path(arguments.output or Path("runs", Path(arguments.config).stem))
    outcome = run(team, plan, folder, stopper, arguments.restart)
    if team.is_root:
        _report(outcome, folder, arguments.json)
    if outcome.stopped_by or outcome.fit is None:
        return exits.STOPPED
    return output.exit_code(outcome.fit)


def _report(outcome: "Outcome", folder: Path, as_json: bool) -> None:
    fit, summary = outcome.fit, outcome.summary
    done = f"{summary['samples']:,} of {summary['target_samples']:,} samples"
    if outcome.stopped_by or fit is None:  # there may be no time for a picture
        output.tell(
            f"Stopped by {outcome.stopped_by} at {done}, with a checkpoint in {folder}. "
            "The same command goes on from there"
        )
        if as_json:
            output.show(None, summary, as_json)
        return
    if summary["samples"] < summary["target_samples"]:
        output.tell(f"run.target_error is reached at {done}")
    output.draw_if_possible(fit, folder)
    output.show(fit, summary, as_json)
    output.tell(f"The results are in {folder}")
