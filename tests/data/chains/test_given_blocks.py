"""Chains that are given as their blocks in time."""

import itertools

import numpy as np
import pytest
from support.data import assert_same_bins, assert_same_fit, outside_data
from support.markov import (
    EDGES,
    X,
    counted,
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


@pytest.mark.study
def test_one_chain_in_30_blocks_has_honest_errors_and_rarely_a_warning():
    steps = round(7500 * 9.5)
    fits = [fit_of([in_blocks(normal_chain(seed, steps))]) for seed in range(60)]
    pulls = np.abs([pulls_of(fit) for fit in fits])
    assert 0.62 <= np.mean(pulls < 1) <= 0.75
    assert np.mean(pulls < 2) >= 0.92
    assert np.mean([bool(fit.warnings) for fit in fits]) <= 0.05
    assert np.mean([fit.histogram.total for fit in fits]) > 0.98 * steps


def test_a_transient_is_dropped_with_a_note_unless_it_is_to_be_kept():
    blocks = in_blocks(with_transient(normal_chain(0, 90_000), 3000))
    fit = fit_of([blocks])
    assert has_note(fit, f"discarded the first {90_000 - fit.histogram.total:,} samples")
    assert not fit.warnings
    assert rms(pulls_of(fit)) < 2
    kept = fit_of([blocks], discard=0)
    assert kept.histogram.total == 90_000 and not has_note(kept, "discarded")
    assert any("not settled" in warning for warning in kept.warnings)


@pytest.mark.parametrize("amplitude", [0.25, 2])
@pytest.mark.parametrize("form", [in_blocks, np.asarray])
def test_a_drift_that_never_ends_gets_a_warning(form, amplitude):
    chain = normal_chain(0, 90_000) + np.linspace(-amplitude, amplitude, 90_000)
    assert any("not settled" in warning for warning in fit_of([form(chain)]).warnings)


@pytest.mark.parametrize("form", ["blocks", "filled", study_case("raw")])
@pytest.mark.parametrize("are_windows", [False, study_case(True)])
def test_many_short_chains_in_equilibrium_lose_nothing(form, are_windows):
    samples = chains(np.random.default_rng(0), 96, 2000, 0.9)
    convert = {"blocks": lambda x: in_blocks(x, 16), "filled": filled, "raw": np.asarray}[form]
    bias = [np.zeros_like] * len(samples) if are_windows else None
    assert fit_of(list(map(convert, samples)), bias=bias).histogram.total == samples.size


def test_a_short_chain_does_not_hide_the_transient_of_the_others():
    long_chains = [in_blocks(with_transient(normal_chain(seed, 60_000), 2000)) for seed in (0, 1)]
    fit = fit_of([*long_chains, in_blocks(normal_chain(2, 1000), 2)])
    assert has_note(fit, "as a transient")
    assert rms(pulls_of(fit)) < 2


@pytest.mark.parametrize(("discard", "left"), [(0.1, 27_000), (2500, 27_000)])
def test_a_given_discard_takes_whole_blocks(discard, left):
    assert fit_of([in_blocks(normal_chain(0, 30_000))], discard=discard).histogram.total == left


@pytest.mark.parametrize("is_nested", [True, False])
def test_blocks_that_are_too_short_are_merged(is_nested):
    chain = normal_chain(0, 200_000, memory=0.99)
    short = in_blocks(chain, 4000)
    errors = fit_of([short] if is_nested else short).error(X)
    errors_of_long_blocks = fit_of(in_blocks(chain, 32)).error(X)
    assert rms(errors) == pytest.approx(rms(errors_of_long_blocks), rel=0.3)


def test_cumulative_snapshots_give_the_fit_of_their_differences():
    blocks = in_blocks(normal_chain(0, 60_000))
    snapshots = list(itertools.accumulate(blocks))
    fit = fit_of([snapshots])
    assert has_note(fit, "each block holds all before it")
    assert_same_bins(fit.histogram, snapshots[-1])
    assert_same_fit(fit, fit_of([blocks]))
    with pytest.raises(bhm.InputError, match="cumulative snapshots of one chain"):
        fit_of(snapshots)


def test_snapshots_that_are_spread_over_the_ranks_are_refused(three_ranks):
    done = three_ranks.execute(
        """
from mpi4py.MPI import COMM_WORLD as comm
from support.markov import counted, fit_of, normal_chain
chain = normal_chain(0, 60_000)
fit_of([counted(chain[: 10_000 * (2 * comm.rank + k)]) for k in (1, 2)], comm=comm)
""",
        codes=(1,),
    )
    assert "from 0 to 5 contains the one before" in done.err


def test_independent_blocks_of_growing_size_are_no_snapshots():
    rng = np.random.default_rng(0)
    blocks = [counted(rng.uniform(-3, 3, 4000 * 2**power)) for power in range(6)]
    assert fit_of([blocks]).histogram.total == 4000 * 63


def test_the_norms_of_blocks_are_added_before_they_divide():
    rng = np.random.default_rng(0)
    norms = rng.poisson(2, 40) * 500.0  # Some blocks never visit the reference sector.
    counts = rng.poisson(100, (40, EDGES.size - 1))
    blocks = [
        bhm.Histogram.from_moments(EDGES, row, norm=norm)
        for row, norm in zip(counts, norms, strict=True)
    ]
    fit = fit_of([blocks], discard=0)
    assert fit.integral(-3, 3).value == pytest.approx(counts.sum() / norms.sum(), rel=1e-3)


def test_a_chain_without_samples_or_with_other_bins_is_refused():
    blocks = in_blocks(normal_chain(0, 3000))
    with pytest.raises(bhm.InputError, match="no block with samples"):
        fit_of([blocks, []])
    other = bhm.Histogram.from_moments(EDGES[::2], 10)
    with pytest.raises(bhm.InputError, match="bins|edges"):
        fit_of([[*blocks, other]])


@pytest.mark.parametrize("seed", [0, study_case(1), study_case(2)])
def test_it_does_not_matter_which_rank_holds_which_chain(three_ranks, seed):
    three_ranks.execute(f"""
import numpy as np
from mpi4py.MPI import COMM_WORLD as comm
from support.markov import fit_of, in_blocks, normal_chain, with_transient
lengths = [30_000, 45_000, 24_000, 30_000]
chains = [in_blocks(with_transient(normal_chain(k, n), 1000)) for k, n in enumerate(lengths)]
owners = np.random.default_rng({seed}).integers(comm.size, size=len(chains))
shared = fit_of([c for c, owner in zip(chains, owners) if owner == comm.rank], comm=comm)
if comm.rank == 0:
    import bhm_mpi as bhm
    bhm.save("shared.h5", shared)
    bhm.save("alone.h5", fit_of(chains))
""")
    shared, alone = bhm.load("shared.h5"), bhm.load("alone.h5")
    assert shared.notes == alone.notes != ()
    assert shared.warnings == alone.warnings
    assert_same_fit(shared, alone, tolerance=1e-6)


def test_two_streams_never_give_less_than_the_error_of_independent_samples():
    rng = np.random.default_rng(0)
    for _ in range(8):
        pair = [counted(rng.normal(size=20_000)) for _ in range(2)]
        pair = [bhm.Histogram.from_moments(EDGES, h.counts, norm=20_000) for h in pair]
        independent = fit_of(pair, bin_errors="samples").error(X, "covariance")
        assert rms(fit_of(pair).error(X)) > 0.7 * rms(independent)


def test_two_real_streams_have_at_least_the_error_of_their_sum():
    pair = bhm.read([outside_data("inputs", "two-streams", f"rank{k}.dat") for k in (0, 1)])
    fit = fit_of(pair)
    x = np.linspace(0.02, 3.9, 50)
    assert (fit.error(x) > 0.99 * fit_of(pair[0] + pair[1]).error(x)).all()
    assert abs(fit(0.1) - np.exp(-0.15)) < 2 * fit.error(0.1)
