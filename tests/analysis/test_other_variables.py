"""`of`, and windows at several temperatures. x is a standard normal, and r = 0.8·x + 0.6·noise."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.markov import fit_of
from support.marks import study_case

import bhm_mpi as bhm
from bhm_mpi.data.histogram.histogram import ensemble_of

pytestmark = [
    pytest.mark.usefixtures("no_picture"),
    pytest.mark.filterwarnings("error::bhm_mpi.FitWarning"),
]
CENTRES, K, AT = np.linspace(-5, 5, 11), 9, np.array([-3.0, -1, 0, 2, 3.5])


def windows(seed, steps=4000, centres=CENTRES):
    noise = np.random.default_rng(seed).normal(size=(3, len(centres), steps))
    x = 0.9 * np.c_[centres] + noise[0] / np.sqrt(10)
    return x, 0.8 * x + 0.6 * noise[1], noise[2]


def springs(centres=CENTRES, k=K):
    return [lambda x, c=c: k * (x - c) ** 2 / 2 for c in centres]


def assert_standard(fit):
    assert (np.abs(fit(AT) - stats.norm.pdf(AT)) < 4.5 * fit.error(AT)).all() and fit.accepted


def test_the_density_of_one_or_two_other_variables():
    x, r, s = windows(0)
    assert_standard(bhm.fit(list(x), bias=springs(), of=list(r)))
    fit = bhm.fit(list(x), bias=springs(), of=list(np.stack([r, s], -1)), bins=32, replicates=0)
    assert abs(fit([2, 0]) - stats.norm.pdf([2, 0]).prod()) < 4.5 * fit.error([2, 0]) < 0.01


@pytest.mark.study
def test_the_errors_hold_those_of_the_free_energies():
    pulls, warned = [], 0
    for seed in range(60):
        x = windows(seed, 2000)[0]
        fit = fit_of(list(x), bias=springs(), of=list(x), bins=128, range=(-4, 4))
        found = fit.free_energy([-3.5, 3.5], zero=0)
        warned += bool(fit.warnings)
        pulls.append((found.value - 3.5**2 / 2) / found.error)
    assert 0.7 < np.std(pulls) < 1.3 and abs(np.mean(pulls)) < 0.5
    assert warned <= 0.05 * len(pulls)


@pytest.mark.study
def test_a_wrong_spring_a_stuck_variable_and_a_gap_are_told():
    x, r, _ = windows(1)
    for bias, other in ((springs(k=2 * K), r), (springs(), r + 1.0 * (CENTRES == 1)[:, None])):
        with pytest.warns(bhm.FitWarning) as caught:
            bhm.fit(list(x), bias=bias, of=list(other), replicates=0)
        assert any("disagree" in str(one.message) for one in caught)
    x, r, _ = windows(2, centres=[-5, 5])
    with pytest.raises(bhm.InputError, match="no chain of overlapping windows"):
        bhm.fit(list(x), bias=springs([-5, 5]), of=list(r))
    with pytest.raises(bhm.InputError, match="a row for each"):
        bhm.fit(list(x), bias=springs([-5, 5]), of=list(r[:, 1:]))


@pytest.mark.cluster
def test_the_command_takes_a_column_on_any_number_of_ranks(cli, three_ranks):
    for i, (x, r, _) in enumerate(zip(*windows(3), strict=True)):
        np.savetxt(f"w{i}", np.c_[np.arange(x.size), x, r], header="time x r")
    Path("meta").write_text("".join(f"w{i} {c} {K * 2.5}\n" for i, c in enumerate(CENTRES)))
    words = ("fit", "meta", "--kT", "2.5", "--of", "r", "--discard", "10", "-o")
    assert "of r, from 11 windows in x" in cli(*words, "one").out
    three_ranks.run(*words, "three")
    assert_standard(fit := bhm.load("one"))
    np.testing.assert_allclose(bhm.load("three")(AT), fit(AT), rtol=1e-6)
    rows = cli("export", "one", "--quantity", "free-energy").out.splitlines()[1:]
    x, energy = np.genfromtxt(rows, delimiter=",", usecols=(0, 1)).T
    assert np.interp(3, x, energy) == pytest.approx(2.5 * 3**2 / 2, abs=1)


@pytest.mark.study
def test_windows_at_several_temperatures_are_joined_by_their_energies(cli):
    rng, kB, rows = np.random.default_rng(4), 8.314462e-3, []
    for i, c in enumerate(CENTRES):
        kT = kB * (T := (300, 330, 360)[i % 3])
        x = rng.normal(0.9 * c, np.sqrt(T / 3000), 4000)
        energy = kB * 300 * x**2 / 2 + rng.gamma(30, kT, x.size) - 1e5
        np.savetxt(f"w{i}", np.c_[np.arange(x.size), x, energy])
        rows.append(f"w{i} {c} {K * kB * 300} 1 {T}\n")
    Path("meta").write_text("".join(rows))
    assert "in kJ/mol" in cli("fit", "meta", "--kT", kB * 300, "-o", "out").out
    assert_standard(bhm.load("out"))
    assert "does not tell the units" in cli("fit", "meta", "--kT", "20", "--x", "2", code=2).err

    rows[5] = rows[5].replace("w5 0.0", "w5 0.5")
    Path("meta").write_text("".join(rows))
    assert "w5" in cli("fit", "meta", "--kT", kB * 300, "-o", "odd", code=4).err
    value, error = bhm.load("odd").free_energy(2.0, zero=-2.0)
    assert 1 < abs(value) < 2 * error


@pytest.mark.parametrize(("shift", "is_accepted"), [(0.1, True), study_case(0.3, False)])
def test_a_window_with_a_wrong_centre_has_the_same_effect_as_without_of(shift, is_accepted):
    rng, centres = np.random.default_rng(1), np.linspace(-3, 3, 13)
    true_centres = centres + shift * (np.arange(13) == 7)
    x = [rng.normal(16 / 17 * centre, 17**-0.5, 5000) for centre in true_centres]
    r = [chain + 0.1 * rng.normal(size=chain.size) for chain in x]
    plain, other = (fit_of(x, bias=springs(centres, 16), of=of, bins=256) for of in (None, r))
    rise, error = other.free_energy(1.5, zero=-1.5)  # The truth is 0.
    assert abs(rise) < 2 * error
    assert error == pytest.approx(plain.free_energy(1.5, zero=-1.5).error, rel=0.2)
    assert other.accepted == plain.accepted == is_accepted
    assert "chain 7 disagrees" in other.warnings[0]
    bhm.save("result.h5", other)
    stored, kept = (ensemble_of(fit.histogram) for fit in (bhm.load("result.h5"), other))
    np.testing.assert_array_equal(stored.weight_errors, kept.weight_errors)


@pytest.mark.study
@pytest.mark.parametrize("estimator", ["fewest", "smooth", "positive"])
def test_a_stuck_other_variable_is_in_the_error_of_any_estimator(estimator):
    x, r, _ = windows(5)
    r[5] += 0.3
    with pytest.warns(bhm.FitWarning, match="chain 5 disagrees"):
        fit = bhm.fit(list(x), bias=springs(), of=list(r), range=(-2, 2), estimator=estimator)
    at = np.linspace(-1.5, 1.5, 7)
    assert (np.abs(fit(at) - stats.norm.pdf(at)) < 2.5 * fit.error(at)).all()


@pytest.mark.study
def test_replicas_in_different_hidden_states_are_covered():
    first, second = windows(6, 2000)[0], windows(7, 2000)[0] - 0.04
    x = [*first, *second]
    fit = fit_of(x, bias=springs() * 2, of=x, bins=256)
    value, error = fit.free_energy(2, zero=-2)  # 0 in one set, and 1.6 in the other
    assert "disagree" in str(fit.warnings)
    assert max(abs(value), abs(value - 1.6)) < 2 * error
    assert fit.knots[[0, -1]].tolist() == [np.min(x), np.max(x)]  # The warning costs no tails.


def test_windows_that_barely_touch_are_not_accepted():
    centres = np.array([-2.0, -1.1, 1.1, 2.0])
    x = list(windows(0, 1000, centres)[0])
    fit = fit_of(x, bias=springs(centres), of=x, bins=64)
    assert not fit.accepted and "gap between chain 1 and chain 2" in str(fit.warnings)
