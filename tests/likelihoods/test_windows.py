import re
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate
from support.markov import fit_of
from support.umbrella import pulls, spring, well, window, windows

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("error::bhm_mpi.FitWarning")


@pytest.mark.study
def test_the_errors_of_correlated_chains_hold():
    found = []
    for seed in range(12):
        chains, biases = windows(seed, time=8)
        found.append(pulls(fit := bhm.fit(chains, bias=biases)))
    assert 0.55 < np.mean(np.array(found) < 1) < 0.85
    assert np.max(found) < 4
    x, total = np.array([-1, 0, 1]), integrate.quad(lambda x: np.exp(-well(x)), -2, 2)[0]
    assert (np.abs(fit(x) - np.exp(-well(x)) / total) < 3.5 * fit.error(x)).all()
    assert fit.integral(*fit.knots[[0, -1]]).value == pytest.approx(1)
    np.testing.assert_allclose(fit.error(x, "bootstrap"), fit.error(x, "propagated"), rtol=0.1)


def histograms(chains, parts):
    streams = [bhm.Histogram.regular(-1.6, 1.6, 100) for _ in range(parts * len(chains))]
    for stream, samples in zip(streams, np.reshape(chains, (len(streams), -1)), strict=True):
        stream.fill(samples)
    return streams


def test_histograms_with_equal_biases_are_one_window():
    chains, biases = windows(1)
    alone = bhm.fit(histograms(chains, 1), bias=biases)
    shared = bhm.fit(
        histograms(chains, 4), bias=[spring(c, 100) for c in np.linspace(-1.5, 1.5, 13).repeat(4)]
    )
    assert "13, fitted at once" in str(shared)
    assert max(pulls(alone).max(), pulls(shared).max()) < 3.5
    # For independent samples, the streams' scatter is the multinomial error.
    errors = [one.free_energy(1, zero=-1).error for one in (alone, shared)]
    assert errors[0] == pytest.approx(errors[1], rel=0.25)
    assert pulls(bhm.fit(histograms(chains, 1), bias=biases, range=(-1.28, 1.28))).max() < 3.5


@pytest.mark.study
def test_hundreds_of_kt_and_biases_of_thousands():
    def ramp(x):
        return 60 * x + 3 * np.sin(3 * x)

    chains, biases = windows(1, 60, 3000, 1000, energy=ramp)
    fit = bhm.fit(chains, bias=[lambda x, u=u: u(x) + 5000 for u in biases])
    assert pulls(fit, ramp).max() < 3.5
    with pytest.raises(bhm.InputError, match="limit is 300"):
        bhm.fit(chains, bias=[lambda x, u=u: u(x) - 200 * x for u in biases])


def test_a_gap_is_bridged_and_named_but_not_accepted():
    chains, biases = windows(1, 16, 200)
    del chains[7:9], biases[7:9]
    with pytest.warns(bhm.FitWarning, match="gap between chain 6 and chain 7"):
        fit = bhm.fit(chains, bias=biases)
    assert not fit.accepted and len(fit.warnings) == 1
    assert pulls(fit).max() < 3.5
    assert abs(float(str(fit).split("help most near x = ")[1].split()[0])) < 0.1


def test_a_window_that_a_range_leaves_with_one_sample_is_no_fault():
    chains, biases = windows(1)
    upper = np.sort(chains[10])[:2].mean()
    assert bhm.fit(chains, bias=biases, range=(-1.4, upper), replicates=0).accepted


def test_histograms_that_are_coarser_than_a_window_are_not_accepted():
    chains, biases = windows(1, 41, 1000, 1000)
    streams = [np.histogram(chain, 24, (-1.7, 1.7)) for chain in chains]
    with pytest.warns(bhm.FitWarning, match="narrower than the bins"):
        assert not bhm.fit(streams, bias=biases).accepted


def test_a_stiff_window_of_raw_samples_gets_finer_bins():
    chains, biases = windows(1)
    biases.append(spring(0, 2e6))  # Its width is 0.0007, and the usual bins have 0.003.
    chains.append(np.random.default_rng(0).normal(0, 2e6**-0.5, 3000))
    fit = bhm.fit(chains, bias=biases, replicates=0)
    assert fit.accepted and np.diff(fit.histogram.edges).max() < 0.0011
    assert pulls(fit).max() < 3.5


@pytest.mark.study
@pytest.mark.parametrize("form", ["raw", "blocks", "of"])
def test_short_windows_have_the_error_that_their_correlation_time_implies(form):
    """f is flat, so ⟨x⟩ of a window is the mean force, and the rise of F is their sum."""
    centres, steps, time = np.linspace(-1.5, 1.5, 31), 2048, 256
    biases, errors = [spring(centre, 100) for centre in centres], []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        chains = [window(rng, u, 2 * steps, np.zeros_like, time)[steps:] for u in biases]
        keywords = {"bins": 128, "of": chains if form == "of" else None}
        if form == "blocks":
            blocks = histograms(chains, 32)
            chains, keywords = [blocks[32 * k : 32 * k + 32] for k in range(centres.size)], {}
        fit = fit_of(chains, bias=biases, discard=0, **keywords)
        assert "widened" in str(fit.notes)
        errors.append(fit.free_energy(1, zero=-1, kT=1).error)
    variance_of_mean = 2 * time / steps * (1 - time / steps) / 100
    exact = 100 * 0.1 * np.sqrt(19 * variance_of_mean)  # About 19 windows count in full.
    assert np.mean(errors) == pytest.approx(exact, rel=0.25)


@pytest.mark.parametrize("wrong", [spring(0, 200), spring(0.1, 100), lambda x: -spring(0, 100)(x)])
def test_a_window_with_a_wrong_bias_is_named(wrong):
    chains, biases = windows(1, 21)
    biases[10] = wrong
    with pytest.warns(bhm.FitWarning) as caught:
        fit = bhm.fit(chains, bias=biases)
    assert re.search(r"chain 10\b", str(caught[0].message))
    assert not fit.accepted or pulls(fit).max() < 5


def test_a_missing_half_in_all_springs_is_seen():
    chains, biases = windows(1, 21)
    with pytest.warns(bhm.FitWarning) as caught:
        bhm.fit(chains, bias=[lambda x, u=u: u(x) / 2 for u in biases])
    assert "most windows disagree" in str(caught[0].message)


@pytest.mark.study
def test_a_stored_fit_keeps_its_windows_and_takes_conditions(cli):
    chains, biases = windows(1, energy=lambda x: well(x) - x)
    fit = bhm.fit(chains, bias=biases, range=(-1.6, 1.6), symmetry="even", conditions=["f'(1) = 0"])
    assert (fit(1), fit(1, 1)) == pytest.approx((fit(-1), 0), abs=1e-8)
    assert pulls(fit, lambda x: well(x) - x, np.linspace(-1.2, 0, 7)).max() < 3.5
    bhm.save("result.h5", fit)
    cli("fit", "result.h5", "-o", "again")
    for again in (
        bhm.load("again"),
        bhm.fit(fit.histogram, symmetry="even", conditions=["f'(1) = 0"]),
    ):
        np.testing.assert_allclose(again([0, 1]), fit([0, 1]), rtol=1e-8)
    assert Path("again/fit.png").exists()


@pytest.mark.study
def test_two_variables_of_which_one_is_an_angle(cli):
    rng, turn, chains, biases = np.random.default_rng(1), np.linspace(-np.pi, np.pi, 4001), [], []
    for a in np.linspace(-np.pi, np.pi, 8, endpoint=False):
        for b in np.linspace(-1.2, 1.2, 7):
            u, v = (lambda t, a=a: -6 * np.cos(t - a)), spring(b, 25)
            angles = window(rng, u, 1500, lambda t: 2 * np.cos(2 * t), grid=turn)
            chains.append(np.c_[angles, window(rng, v, 1500, lambda x: well(x) / 2)])
            biases.append(lambda p, u=u, v=v: u(p[:, 0]) + v(p[:, 1]))
    data = {"range": [(-np.pi, np.pi), (-1.5, 1.5)], "periodic": [True, False]}
    fit, at = bhm.fit(chains, bias=biases, **data), rng.uniform([-3, -1.2], [3, 1.2], (60, 2))
    value, error = fit.free_energy(at, zero=[0, 0])
    assert (np.abs(value - 2 * np.cos(2 * at[:, 0]) - well(at[:, 1]) / 2 + 5) < 4 * error).all()
    assert error.max() < 0.3
    bhm.save("result.h5", fit)
    cli("plot", "result.h5")


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"bias": [None]}, "each of the 2 chains"),
        ({"bias": [None, 3]}, "must be a function"),
        ({"bias": [None, lambda x: x * np.nan]}, "not finite"),
        ({"bias": [None, lambda x: np.where(x > 0.5, np.inf, 0)]}, "infinite"),
        ({"estimator": "smooth"}, "'positive'"),
        ({"weights": [np.ones(500)] * 2}, "plain counts"),
        ({"boundary": [("lower", 0, 1)]}, "normalised"),
    ],
)
def test_what_cannot_be_fitted_is_refused(keywords, words):
    with pytest.raises(bhm.InputError, match=words):
        bhm.fit(
            list(np.random.default_rng(1).random((2, 500))),
            **{"bias": [None, spring(0, 1)]} | keywords,
        )


def test_each_rank_gives_its_own_windows(three_ranks):
    three_ranks.execute(
        "from mpi4py.MPI import COMM_WORLD as comm\n"
        "import bhm_mpi as bhm\n"
        "from support.umbrella import windows\n"
        "part = [slice(0), slice(5), slice(5, None)][comm.rank]\n"
        "chains, biases = windows(1)\n"
        "bhm.save(f'{comm.rank}.h5', bhm.fit(chains[part], bias=biases[part] or None, comm=comm))\n"
    )
    chains, biases = windows(1)
    alone, shared, x = bhm.fit(chains, bias=biases), bhm.load("2.h5"), np.linspace(-1, 1, 5)
    np.testing.assert_allclose(shared(x), alone(x), rtol=1e-7)
    np.testing.assert_allclose(shared.error(x, "bootstrap"), alone.error(x, "bootstrap"), rtol=1e-6)
