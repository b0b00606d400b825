"""Is an accepted fit ever far off? The first tables of docs/coverage.md."""

import argparse
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import NamedTuple

import numpy as np

import bhm_mpi as bhm
from benchmarks import laws, noises
from benchmarks.common import power, print_table

ESTIMATORS = ("fewest", "smooth", "positive")
SETTINGS = ((500, 0), (5e3, 0), (1e5, 0), (1e6, 0), (2e4, 5), (3e5, 20))  # samples, their memory
VISIBLE = 7  # σ


class Trial(NamedTuple):
    law: str
    samples: float
    memory: float
    estimator: str
    kind: str  # "smooth", "sharp" or "faint"
    warning: str  # the first, or the refusal
    accepted: bool = False
    worst: float = 0.0  # pull
    place: float = 0.0
    within: tuple[float, float] = (0, 0)  # shares of the samples' quantiles, at 1σ and 2σ
    in_band: bool = False
    mean_pull: float = 0.0  # at those quantiles

    @property
    def is_wrongly_accepted(self) -> bool:
        return self.accepted and self.worst > 5


@cache
def all_laws() -> dict[str, laws.Law]:
    return laws.reported() | laws.tuning()


def trials(task: tuple[str, int]) -> list[Trial]:
    name, seed = task
    law, found = all_laws()[name], []
    inner = law.ppf(np.linspace(0.005, 0.995, 199))
    for samples, memory in SETTINGS:
        rng = np.random.default_rng([seed, int(samples), *name.encode()])
        x = law.draw(rng, samples, memory)
        data = bhm.read(x, range=law.options().get("range"))
        inside = inner[(inner >= x.min()) & (inner <= x.max())]
        anywhere = np.append(inside, np.linspace(x.min(), x.max(), 1001)[1:-1])
        kind = "faint" if law.faintest_feature(samples) < VISIBLE else "smooth"
        for estimator in ESTIMATORS:
            case = name, samples, memory, estimator, "sharp" if law.is_sharp else kind
            try:
                fit = bhm.fit(data, estimator=estimator, periodic=law.is_periodic, replicates=0)
            except bhm.InputError as refusal:
                found.append(Trial(*case, warning=str(refusal)))
                continue
            truth = law.pdf(anywhere)
            signed = (fit(anywhere) - truth) / np.maximum(fit.error(anywhere), 1e-300)
            pulls = np.abs(signed)
            lower, upper = fit.band(inside)
            found.append(
                Trial(
                    *case,
                    warning=next(iter(fit.warnings), ""),
                    accepted=fit.accepted,
                    worst=pulls.max(),
                    place=anywhere[pulls.argmax()],
                    within=(np.mean(pulls[: inside.size] < 1), np.mean(pulls[: inside.size] < 2)),
                    in_band=all((lower <= truth[: inside.size]) & (truth[: inside.size] <= upper)),
                    mean_pull=signed[: inside.size].mean(),
                )
            )
    return found


def all_trials(names: list[str], seeds: range) -> list[Trial]:
    with ProcessPoolExecutor() as pool:
        tasks = [(name, seed) for name in names for seed in seeds]
        return [trial for some in pool.map(trials, tasks) for trial in some]


def figures(some: list[Trial]) -> list[str]:
    """Wrongly accepted, warned; and of those with no warning, the coverage, mean pull and band."""
    clean = [one for one in some if not one.warning]
    shares = np.mean([one.is_wrongly_accepted for one in some]), 1 - len(clean) / len(some)
    if not clean:
        return [*(f"{share:.1%}" for share in shares), "", "", ""]
    within = "{:.2f} / {:.2f}".format(*np.mean([one.within for one in clean], axis=0))
    return [
        *(f"{share:.1%}" for share in shares),
        within,
        f"{np.mean([one.mean_pull for one in clean]):+.2f}",
        f"{np.mean([one.in_band for one in clean]):.0%}",
    ]


def grouped(
    found: list[Trial], key: Callable[[Trial], tuple[str, ...]]
) -> dict[tuple, list[Trial]]:
    groups: dict[tuple, list[Trial]] = {}
    for one in found:
        groups.setdefault(key(one), []).append(one)
    return groups


def law_rows(found: list[Trial]) -> Iterator[list[str]]:
    for (name,), some in grouped(found, lambda one: (one.law,)).items():
        cells = (figures(part) for part in grouped(some, lambda one: (one.estimator,)).values())
        yield [name, *("{0}; {1}; {2}; {4}".format(*cell).replace(".0%", "%") for cell in cells)]


def report(found: list[Trial]) -> None:
    columns = ["Fits", "Wrongly accepted", "Warned", "Coverage", "Mean pull", "In the 95% band"]
    smooth = [one for one in found if one.kind == "smooth"]
    for header, some, key in (
        (["Functions", "Estimator"], found, lambda one: (one.kind, one.estimator)),
        (["Samples", "Memory"], smooth, lambda one: (power(one.samples), str(one.memory))),
    ):
        rows = ([*names, len(part), *figures(part)] for names, part in grouped(some, key).items())
        print_table(f"By {header[0].lower()}", [*header, *columns], rows)
    seen = [one for one in found if one.kind != "faint"]
    print_table("By law", ["Law", *(f"`{name}`" for name in ESTIMATORS)], law_rows(seen))
    faint = grouped([one for one in found if one.kind == "faint"], lambda one: (one.law,))
    print(
        "\nFaint up to:", {law: max(one.samples for one in some) for (law,), some in faint.items()}
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--tuning", action="store_true", help="the laws that were tuned on")
    parser.add_argument("--noise", action="store_true", help="only the kinds of noise")
    given = parser.parse_args()
    if not given.noise:
        seeds = range(given.first_seed, given.first_seed + given.seeds)
        report(all_trials(list(laws.tuning() if given.tuning else laws.reported()), seeds))
    noises.report(4 * given.seeds)
