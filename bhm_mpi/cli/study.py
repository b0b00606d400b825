"""Repeat a run with the seeds run.seed, run.seed + 1, ..., shared out over the ranks.

The scatter of the fits gives the robust error: the 68.27% interval about their mean. Each error
method is set against it and, where the sampler has truth(x), against the true function.
"""

import argparse
from pathlib import Path

from bhm_mpi.cli import exits, output
from bhm_mpi.cli.arguments import add_config, add_json, number
from bhm_mpi.errors import InputError, Json, located
from bhm_mpi.io.storage import guard
from bhm_mpi.io.storage.atomic import to_json, write_text

EXAMPLES = """\
  mpiexec -n 2 bhm-mpi study config.toml --runs 100
  bhm-mpi study config.toml --runs 30 --set run.samples=1e5 --json
"""


def configure(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--runs", type=number, default=100, metavar="R", help="how many (default: %(default)s)"
    )
    parser.add_argument("-o", "--output", metavar="DIR", help="also write DIR/study.json")
    add_json(parser)


def execute(arguments: argparse.Namespace, session: exits.Session) -> int:
    team = session.join()
    from bhm_mpi.checks import whole
    from bhm_mpi.run.runner.plan import plan_of
    from bhm_mpi.run.runner.settings import read_settings
    from bhm_mpi.run.runner.study import study

    with team.collective_errors():
        runs = whole("--runs", arguments.runs, 2, 10**6)
    settings = team.on_root(lambda: read_settings(arguments.config, arguments.set))
    with team.collective_errors(), located(arguments.config):
        if settings.is_scan:
            raise InputError(
                "a study repeats one run: put one point into sampler.params, in place of [scan]"
            )
        plan = plan_of(settings, Path(arguments.config).parent, ranks=1)
    if arguments.output:
        team.on_root(lambda: guard.require_own_files(Path(arguments.output), ["study.json"]))
        team.on_root(lambda: Path(arguments.output).mkdir(parents=True, exist_ok=True))
    found = study(team, plan, runs)
    each = found.get("observables", {"": found})
    is_told = all(one["methods"] for one in each.values())
    with team.collective_errors():
        if team.is_root:
            if arguments.output:
                write_text(Path(arguments.output, "study.json"), to_json(found))
            text = "\n".join(
                f"{name}: " * bool(name) + _described(found | one) for name, one in each.items()
            )
            print(to_json(found) if arguments.json else text, end="")
            if not is_told:
                output.warn(["fewer than 2 runs have an accepted fit: `bhm-mpi run` will say why"])
    return exits.DONE if is_told else exits.NO_FIT


def _described(found: Json) -> str:
    from statistics import median

    lines = [
        f"{found['runs']} runs of {found['samples']:,} samples in {found['streams']} streams: "
        f"{found['accepted_runs']} accepted, {found['runs_consistent_with_zero']} consistent with "
        "zero"
    ]
    if found["methods"]:
        knows_truth = found["truth"] is not None
        lines += [
            f"Of the accepted: median pieces {found['median_pieces']:g}, "
            f"robust error {median(found['robust_error']):.3g} (median over x)",
            "",
            f"{'method':12}{'error/robust':>13}"
            + f"{'1σ coverage':>13}{'2σ coverage':>13}" * knows_truth,
        ]
        ideal = {"ratio": 1.0, "coverage_1sigma": 0.683, "coverage_2sigma": 0.954}
        for method, row in (found["methods"] | {"(ideal)": ideal}).items():
            cells = [row[name] for name in list(ideal)[: 3 if knows_truth else 1]]
            lines.append(f"{method:12}" + "".join(f"{cell or 0:13.2f}" for cell in cells))
    return "\n".join(lines) + "\n"
