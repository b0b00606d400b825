"""Transients of raw chains and of umbrella windows, and rows that have no order in time."""

import numpy as np
import pytest
from support.markov import (
    EDGES,
    filled,
    fit_of,
    has_note,
    in_blocks,
    normal_chain,
    pulls_of,
    rms,
    with_transient,
)
from support.marks import study_case
from support.relaxing import chains

import bhm_mpi as bhm

CENTRES = np.linspace(-2, 2, 9)
STIFFNESS = 10
BIASES = [lambda x, centre=centre: STIFFNESS * (x - centre) ** 2 / 2 for centre in CENTRES]


def windows(shift):
    """Chains of a normal f under each bias, which all begin `shift` widths to one side."""
    noise = chains(np.random.default_rng(0), CENTRES.size, 20_000, 0.8)
    offsets = [with_transient(chain, 1000, shift) / np.sqrt(STIFFNESS + 1) for chain in noise]
    return list(CENTRES[:, None] * STIFFNESS / (STIFFNESS + 1) + offsets)


def test_a_raw_chain_loses_its_transient_by_default():
    chain = with_transient(normal_chain(0, 60_000), 2000)
    fit = fit_of(chain)
    assert has_note(fit, "as a transient")
    assert rms(pulls_of(fit)) < 2
    assert fit_of(chain, discard=0).histogram.total == 60_000


def test_a_brief_start_far_outside_is_dropped():
    for seed in range(5):
        chain = chains(np.random.default_rng(seed), 1, 8000, 0.95, start=15)[0]
        (average,) = bhm.averages(chain).values()
        assert "as a transient" in average.notes[0]
        assert average.std == pytest.approx(chain[200:].std(), rel=0.03)


@pytest.mark.parametrize("form", [np.asarray, study_case(in_blocks), study_case(filled)])
def test_windows_that_began_on_one_side_lose_their_start(form):
    fit = fit_of([form(chain) for chain in windows(shift=2)], bias=BIASES)
    rise, error = fit.free_energy(1.5, zero=-1.5)
    assert has_note(fit, "as a transient")
    assert abs(rise) < 3 * error


def test_windows_whose_start_is_kept_get_a_warning():
    fit = fit_of(windows(shift=2), bias=BIASES, discard=0)
    assert any("the windows drift" in warning for warning in fit.warnings)


def test_windows_in_equilibrium_lose_nothing():
    fit = fit_of(windows(shift=0), bias=BIASES)
    assert (fit.histogram.total, fit.warnings) == (180_000, ())


@pytest.mark.cluster
def test_a_rank_without_a_bias_keeps_its_histograms(three_ranks):
    three_ranks.execute("""
import numpy as np
from mpi4py.MPI import COMM_WORLD as comm
from support.markov import counted, fit_of
rng = np.random.default_rng(comm.rank)
bias, mean, width = (lambda x: (x - 1) ** 2 / 2, 0.5, 0.5**0.5) if comm.rank == 1 else (None, 0, 1)
fit = fit_of([counted(rng.normal(mean, width, 2000)) for _ in range(8)], bias=bias, comm=comm)
if comm.rank == 0:
    import bhm_mpi as bhm
    bhm.save("fit.h5", fit)
""")
    fit = bhm.load("fit.h5")
    assert fit.histogram.total == 48_000
    rise, error = fit.free_energy(1.0, zero=-1.0)
    assert abs(rise) < 3 * error


@pytest.mark.parametrize("is_resampled", [False, True])
def test_the_rows_of_nested_sampling_are_never_cut(is_resampled):
    rng = np.random.default_rng(0)
    volumes = np.exp(-np.cumsum(rng.exponential(1 / 2000, 20_000)))  # Of a uniform prior on ±10.
    x = 10 * volumes * rng.choice([-1, 1], volumes.size)
    weights = volumes * np.exp(-(x**2) / 2)
    if is_resampled:
        rows = np.sort(rng.choice(x.size, x.size, p=weights / weights.sum()))
        fit = fit_of(x[rows], range=EDGES[[0, -1]])
    else:
        fit = fit_of(x, weights=weights, range=EDGES[[0, -1]])
    assert (fit.histogram.total, fit.notes) == (20_000, ())


@pytest.mark.study
@pytest.mark.parametrize("times", [100, 20])
def test_the_errors_of_a_short_chain_allow_for_its_autocorrelation(times):
    memory = np.exp(-times / 20_000)
    fits = [fit_of(normal_chain(seed, 20_000, memory)) for seed in range(30)]
    pulls = np.array([pulls_of(fit)[3:-3] for fit in fits])
    assert np.mean(np.abs(pulls[np.isfinite(pulls)]) < 2) >= 0.9
