"""A transient is dropped by default, and rows that are not in the order of time are never cut."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.relaxing import chains

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
ROWS = 8000


def total(source, **keywords):
    return sum(stream.total for stream in bhm.read(source, **keywords))


def unsettled(seed=1, count=1):
    return chains(np.random.default_rng(seed), count, ROWS, 0.95, start=60)


def nested_run(seed, dimensions, live=200):
    """Return points of a normal likelihood in a ball of radius 10, their ln L and log weights."""
    rng = np.random.default_rng(seed)
    log_volumes = -rng.exponential(1 / live, ROWS).cumsum()
    radii = 10 * np.exp(log_volumes / dimensions)
    directions = rng.normal(size=(ROWS, dimensions))
    x = radii * directions[:, 0] / np.linalg.norm(directions, axis=1)
    return x, -(radii**2) / 2, log_volumes - radii**2 / 2


@pytest.mark.parametrize("kind", ["array", "container", "text", "with a growing column"])
def test_a_transient_is_dropped_unless_the_user_says_otherwise(kind):
    [x], keywords = unsettled(), {"x": "theta"}
    source = "chain.txt"
    if kind == "array":
        source, keywords = x, {}
    elif kind == "container":
        source = {"theta": x[None]}
    elif kind == "text":
        np.savetxt(source, np.column_stack([x, -(x**2)]), header="theta logL", comments="")
    else:
        np.savetxt(
            source,
            np.c_[np.arange(ROWS), x, np.abs(x).cumsum()],
            header="step theta cpu",
            comments="",
        )
    assert ROWS / 2 <= total(source, **keywords) < ROWS - 50
    assert total(source, discard=0, **keywords) == ROWS
    assert total(source, independent=True, **keywords) == ROWS


@pytest.mark.parametrize("of", [None, 3])
@pytest.mark.study
def test_windows_lose_their_transients_unless_the_user_says_otherwise(of):
    lines = []
    for number, noise in enumerate(unsettled(count=3)):
        x = 0.2 * number + 0.2 * noise
        np.savetxt(f"{number}.dat", np.column_stack([np.arange(ROWS), x, 2 * x]))
        lines.append(f"{number}.dat {0.2 * number} 25\n")
    Path("meta.dat").write_text("".join(lines))
    keywords = {"kT": 1, "of": of, "x": 2, "range": (-2, 30)}
    assert total("meta.dat", **keywords) < 3 * (ROWS - 50)
    assert total("meta.dat", discard=0, **keywords) == 3 * ROWS
    assert total("meta.dat", independent=True, **keywords) == 3 * ROWS


@pytest.mark.parametrize("dimensions", [2, 10, 30])
@pytest.mark.parametrize("layout", ["log weights", "getdist", "equal weights", "no header"])
def test_nested_sampling_is_never_cut(layout, dimensions):
    x, log_l, log_weights = nested_run(1, dimensions)
    weights = np.exp(log_weights - log_weights.max())
    picks = np.sort(np.random.default_rng(2).choice(ROWS, 2000, p=weights / weights.sum()))
    columns, header, column = {
        "log weights": ([x, log_l, log_weights], "theta logl logwt", "theta"),
        "getdist": ([weights, -2 * log_l, x], "weight minuslogpost theta", "theta"),
        "equal weights": ([np.arange(2000), x[picks], log_l[picks]], "index theta logL", "theta"),
        "no header": ([x[picks], log_l[picks]], "", 1),
    }[layout]
    np.savetxt("run.txt", np.column_stack(columns), header=header, comments="")
    assert total("run.txt", x=column) == len(columns[0])


@pytest.mark.parametrize("order", ["by x", "by another column", "shuffled"])
def test_sorted_and_shuffled_draws_are_never_cut(order):
    rng = np.random.default_rng(1)
    a = rng.normal(size=ROWS)
    b = stats.expon.rvs(size=ROWS, random_state=rng) - a**2
    keys = {"by x": a, "by another column": b, "shuffled": rng.random(ROWS)}
    np.savetxt(
        "draws.txt", np.column_stack([a, b])[np.argsort(keys[order])], header="theta b", comments=""
    )
    assert total("draws.txt", x="theta") == ROWS
