"""`bhm.averages` and its command, on chains whose τ is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("error::bhm_mpi.FitWarning")
TAU = 9.5


def chains(seed, count=4, steps=20_000):
    noise = np.random.default_rng(seed).normal(size=(count, steps + 200))
    return signal.lfilter([np.sqrt(1 - 0.81)], [1, -0.9], noise)[:, 200:]


@pytest.mark.parametrize("count", [1, 4, 32])
def test_the_error_and_tau_are_those_of_the_chain(count):
    x = 5 + 2 * chains(1, count, 128_000 // count)
    found = bhm.averages({"x": list(x), "y": list(3 * x)})
    one = found["x"]
    assert one == pytest.approx(x.mean()) and one.std == pytest.approx(x.std())
    assert one.error == pytest.approx(2 * np.sqrt(2 * TAU / x.size), rel=0.35)
    assert one.tau == pytest.approx(TAU, rel=0.4) and not (one.drifts or one.disagrees)
    assert one.effective_samples == pytest.approx((one.std / one.error) ** 2)
    assert list(one.quantiles.values()) == pytest.approx(
        stats.norm(5, 2).ppf(list(one.quantiles)), abs=0.25
    )
    assert bhm.derive(lambda a, b: 3 * a - b, one, found["y"]).error < 1e-3 * one.error


def test_each_column_says_whether_it_drifts_or_disagrees():
    start, apart = chains(2) + 3 * np.exp(-np.arange(20_000) / 500), chains(3) + np.c_[[0, 0, 0, 2]]
    with pytest.warns(bhm.FitWarning):
        found = bhm.averages({"start": start, "apart": apart, "good": chains(4)}, discard=0)
    assert [(one.drifts, one.disagrees) for one in found.values()] == [(1, 0), (0, 1), (0, 0)]
    assert found["apart"].error > 0.4 and found["good"].warnings
    cut = bhm.averages({"start": start}, discard="auto")["start"]
    assert abs(cut) < 4 * cut.error


@pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
def test_a_column_of_rare_events_and_a_constant_are_kept():
    found = bhm.averages(
        {"rare": np.arange(1, 9001) % 3000 == 0, "one": np.ones(9000)}, discard="auto"
    )
    assert found["rare"] > 0 and tuple(found["one"]) == (1, 0)


def test_the_command_writes_text_csv_and_json(cli):
    x, angle = chains(5, 2)
    head = "! FIELDS time x phi\n! SET min_phi -pi\n! SET max_phi pi"
    rows = np.c_[np.arange(x.size), 1e3 + x, (0.3 * angle) % (2 * np.pi) - np.pi]
    np.savetxt("COLVAR", rows, header=head, comments="#")
    assert f"{1e3 + x.mean():.3f} ± 0.0" in cli("averages", "COLVAR").out
    cli("averages", "COLVAR", "-o", "a.csv")
    table, data = pd.read_csv("a.csv", index_col="name"), cli("averages", "COLVAR", "--json").json()
    assert table["error"]["x"] == pytest.approx(data["averages"]["x"]["error"])
    assert abs(table["value"]["phi"]) == pytest.approx(np.pi, abs=0.04)
    assert "given twice" in cli("averages", "COLVAR", "COLVAR", code=2).err


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"a": [1.0, np.nan, 2]}, "finite"),
        ({"a": [1.0, 2], "b": [1.0]}, "the same chains"),
        ({"a": "text"}, "series of numbers"),
        ({"a": chains(0).T}, "give a.T"),
        ([chains(0)[0]] * 2, "copies"),
        ({}, "the same chains"),
    ],
)
def test_bad_input_is_refused(source, cause):
    with pytest.raises(bhm.InputError, match=cause):
        bhm.averages(source)
