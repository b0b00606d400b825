"""Which tuned numbers matter? Each is halved and doubled."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from types import ModuleType
from unittest.mock import patch

import numpy as np

import bhm_mpi as bhm
from benchmarks.common import print_table, seeds_argument
from benchmarks.draws import EXPONENTIAL, HELD_OUT, Shape, bump, metropolis
from benchmarks.fields import TUNING
from bhm_mpi.estimators.smooth.curve import tuning as curve
from bhm_mpi.estimators.smooth.surface import tuning as surface
from bhm_mpi.method.extensions import tuning as fewest

MODULES = {"`fewest`": fewest, "one variable": curve, "several variables": surface}
LINE = Shape(lambda x: 1 + x + 5 * bump(x, 0.43, 0.01), 0, 1)
CHIRP = Shape(lambda x: 1.5 + np.sin(4 / (x + 0.15)), 0, 1)
TAILS = Shape(lambda x: np.exp(-(x**2) / 2), -6, 6)
Case = tuple[object, str, np.ndarray, np.ndarray]  # data, estimator, x, truth


@cache
def cases(module: ModuleType, seed: int) -> list[Case]:
    rng = np.random.default_rng(seed)
    if module is surface:
        fields = [TUNING[name] for name in ("waves", "banana", "spots", "line")]
        drawn = [(one, one.independent(1e5, seed), "smooth") for one in fields]
        drawn.append((TUNING["blob"], TUNING["blob"].independent(1e5, seed), "positive"))
        return [(data, name, one.points(), one.truth(one.points())) for one, data, name in drawn]
    name = "fewest" if module is fewest else "smooth"
    shapes = [
        (HELD_OUT["Fermi step"], 1e4),
        (HELD_OUT["damped sine"], 1e6),
        (HELD_OUT["semicircle"], 1e6),
    ]
    shapes += [(LINE, 1e4), (LINE, 1e5), (CHIRP, 1e4)] * (module is curve)
    found = [(one, one.draw(rng, samples, 1), name) for one, samples in shapes]
    found.append((EXPONENTIAL, metropolis(rng, 0.5, [3000] * 32), name))
    found += [(TAILS, TAILS.draw(rng, 1e4, 1), "positive")] * (module is curve)
    return [(data, name, one.points(), one.truth(one.points())) for one, data, name in found]


def measured(task: tuple[str, str | None, float, int]) -> np.ndarray:
    """[case, figure]: mean squared error, coverage at 1σ and accepted share, with one number
    scaled.
    """
    title, name, factor, seeds = task
    module, rows = MODULES[title], []
    scaled = {name: type(vars(module)[name])(vars(module)[name] * factor)} if name else {}
    with patch.dict(vars(module), scaled):
        for seed in range(seeds):
            for data, estimator, x, truth in cases(module, seed):
                fit = bhm.fit(data, estimator=estimator, replicates=0)
                misses = np.abs(fit(x) - truth)
                rows.append([np.mean(misses**2), np.mean(misses < fit.error(x)), fit.accepted])
    return np.reshape(rows, (seeds, -1, 3)).mean(axis=0)


def change(found: np.ndarray, usual: np.ndarray) -> str:
    """The largest change among the cases, of the rms error and of the coverage."""
    moves = np.column_stack([np.sqrt(found[:, 0] / usual[:, 0]) - 1, (found - usual)[:, 1:]])
    error, coverage, accepted = moves[np.abs(moves).argmax(axis=0), range(3)]
    return f"{error:+.1%}, {coverage:+.3f}" + f", {accepted:+.0%} accepted" * bool(accepted)


def rows_of(title: str, seeds: int) -> Iterator[list[str]]:
    numbers = {name: value for name, value in vars(MODULES[title]).items() if name.isupper()}
    tasks = [(title, name, factor, seeds) for name in numbers for factor in (0.5, 2)]
    with ProcessPoolExecutor() as pool:
        found = pool.map(measured, [(title, None, 1, seeds), *tasks])
        usual = next(found)
        for name, value in numbers.items():
            yield [
                f"`{name}`",
                f"{value:g}",
                change(next(found), usual),
                change(next(found), usual),
            ]


if __name__ == "__main__":
    seeds = seeds_argument(__doc__, 8)
    for title, module in MODULES.items():
        count = max(seeds // 4, 1) if module is surface else seeds
        print_table(title, ["Number", "Value", "Halved", "Doubled"], rows_of(title, count))
