"""`bhm-mpi fit` of chains whose blocks are files, and of what is no chain."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.data import assert_same_fit
from support.relaxing import chains

import bhm_mpi as bhm

pytestmark = pytest.mark.usefixtures("no_picture")
EDGES = np.linspace(-3, 3, 65)
BLOCKS = 30
BLOCK_SAMPLES = 2000
X = np.linspace(-2, 2, 21)


def chain_in_blocks(seed):
    samples = chains(np.random.default_rng(seed), 1, BLOCKS * BLOCK_SAMPLES, 0.9)
    return samples.reshape(BLOCKS, -1)


def write_blocks(name, blocks, value=1.0, norm=0):
    """Write a histogram file for each block, with numbers that are not padded with zeros."""
    paths = []
    for number, samples in enumerate(blocks, 1):
        counts, _ = np.histogram(samples, EDGES)
        bins = [f"{edge} {count} {value} 0" for edge, count in zip(EDGES, counts, strict=False)]
        paths.append(f"{name}{number}.dat")
        lines = [f"{norm} {len(samples) - counts.sum()}", *bins, f"{EDGES[-1]}\n"]
        Path(paths[-1]).write_text("\n".join(lines))
    return paths


def assert_normal(fit):
    assert (np.abs(fit(X) - stats.norm.pdf(X)) < 4 * fit.error(X)).all()


def test_files_are_blocks_in_natural_order_however_they_are_named(cli):
    blocks = chain_in_blocks(1)
    blocks[:3] += 1.5
    paths = write_blocks("a", blocks)
    assert "discarded the first" in cli("fit", "--chain", "a*.dat", "-o", "pattern").out
    cli("fit", "--chain", *sorted(paths), "-o", "expanded")
    expected = bhm.fit([[bhm.read(path) for path in paths]])
    assert_normal(expected)
    assert_same_fit(bhm.load("pattern"), expected)
    assert_same_fit(bhm.load("expanded"), expected)


@pytest.mark.parametrize(("discard", "kept"), [(0, 30), (0.2, 24), (4001, 27)])
def test_discard_drops_whole_blocks(cli, discard, kept):
    write_blocks("a", chain_in_blocks(1))
    cli("fit", "--chain", "a*.dat", "--discard", discard, "-o", "out")
    assert bhm.load("out").histogram.total == kept * BLOCK_SAMPLES


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.cluster
def test_the_ranks_do_not_change_the_result(cli, three_ranks, count):
    words = []
    for seed, name in enumerate("abcd"[:count]):
        write_blocks(name, chain_in_blocks(seed), norm=seed + 1, value=seed + 1)
        words += ["--chain", f"{name}*.dat"]
    cli("fit", *words, "--discard", 0.1, "-o", "one")
    three_ranks.run("fit", *words, "--discard", 0.1, "-o", "three")
    assert_same_fit(bhm.load("one"), bhm.load("three"))


def test_cumulative_snapshots_give_the_fit_of_their_differences(cli):
    blocks = chain_in_blocks(1)
    write_blocks("block", blocks)
    snapshots = write_blocks("total", [blocks[: end + 1].ravel() for end in range(BLOCKS)])
    cli("fit", "--chain", "block*", "-o", "blocks")
    assert "differences" in cli("fit", "--chain", "total*", "-o", "snapshots").out
    assert_same_fit(bhm.load("blocks"), bhm.load("snapshots"))
    assert "--chain" in cli("fit", *snapshots, code=2).err


def test_denominators_are_paired_with_their_blocks(cli):
    numerators, denominators, words = [], [], []
    for seed, name in enumerate("ba"):
        blocks = chain_in_blocks(seed)
        numerators.append(list(map(bhm.read, write_blocks(f"{name}-num", blocks[:, :1000]))))
        denominators.append(list(map(bhm.read, write_blocks(f"{name}-den", blocks[:, ::2]))))
        words += ["--chain", f"{name}-num*", "--over", *sorted(Path().glob(f"{name}-den*"))]
    cli("fit", *words, "--discard", 0.1, "-o", "out")
    assert_same_fit(bhm.load("out"), bhm.fit(numerators, over=denominators, discard=0.1))
    assert "a file for each block" in cli("fit", *words[:-1], code=2).err


def test_files_of_raw_samples_are_joined(cli, three_ranks):
    blocks = chain_in_blocks(1)
    blocks[0] += 3
    np.save("whole.npy", blocks.ravel())
    for number, block in enumerate(blocks):
        np.save(f"part{number}.npy", block)
    cli("fit", "whole.npy", "--range", -3, 3, "-o", "whole")
    three_ranks.run("fit", "--chain", "part*.npy", "--range", -3, 3, "-o", "parts")
    assert_same_fit(bhm.load("whole"), bhm.load("parts"))
    assert "same samples" in cli("fit", "--chain", "part*.npy", "whole.npy", code=2).err


def test_tables_are_blocks_too(cli):
    rows = 5 - X**2 + np.random.default_rng(1).normal(0, 0.01, (BLOCKS, X.size))
    for number, row in enumerate(rows):
        np.savetxt(f"g{number}.dat", np.column_stack([X, row]))
    flags = ["--x", 1, "--value", 2, "--points", "--discard", 5]
    cli("fit", "--chain", "g*.dat", *flags, "-o", "out")
    np.testing.assert_allclose(bhm.load("out").histogram.values, rows[5:].mean(axis=0))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--chain a*.dat --chain c*.dat", "--chain 'c*.dat' matches no file"),
        ("--chain a*.dat --chain ./a2*", "is in two chains"),
        ("--chain a*.dat a2.dat", "given twice"),
        ("a1.dat --chain a[2-4].dat", "a1.dat is in no chain"),
        ("--chain a*.dat --independent", "the order matters"),
        ("--chain a*.dat copy.txt", "hold the same samples"),
        ("--chain a*.dat raw.npy", "some have bins"),
        ("a1.dat a2.dat --discard 0.5", "say --chain"),
    ],
)
def test_what_makes_no_chains_is_refused(cli, words, cause):
    write_blocks("a", chain_in_blocks(1)[:4])
    Path("copy.txt").write_text(Path("a2.dat").read_text())
    np.save("raw.npy", chain_in_blocks(1)[0])
    assert cause in cli("fit", *words.split(), code=2).err


def test_independent_files_are_not_tested_for_a_correlation_of_neighbours(cli):
    rng = np.random.default_rng(1)
    streams = sorted(rng.normal(size=(64, 500)), key=np.mean)
    paths = write_blocks("a", streams)
    assert "neighbouring" in cli("fit", *paths, code=4).out
    assert "neighbouring" not in cli("fit", *paths, "--independent").out


def test_lists_that_were_read_are_never_blocks_in_time():
    blocks = chain_in_blocks(1)
    blocks[:3] += 1.5
    first, second = bhm.read(write_blocks("a", blocks)), bhm.read(write_blocks("b", blocks[3:] / 2))
    assert bhm.fit([first, second]).histogram.total == (2 * BLOCKS - 3) * BLOCK_SAMPLES
    for source in (blocks[5], {"x": blocks[5:7]}):
        assert type(bhm.read(source)) is type(first) is not list


def test_a_result_is_refitted_only_if_its_errors_need_no_streams(cli):
    rng = np.random.default_rng(1)
    counts = rng.poisson(100, (32, 64))
    with_norms = [bhm.Histogram.from_moments(EDGES, row, norm=rng.poisson(9)) for row in counts]
    for data in (chain_in_blocks(1).ravel(), with_norms, bhm.Integrals(EDGES, counts)):
        bhm.save("result.h5", bhm.fit(data, range=(-3, 3)))
        assert "the original data" in cli("fit", "result.h5", code=2).err
        with pytest.raises(bhm.InputError, match="scatter of its streams"):
            bhm.read("result.h5")

    first = bhm.fit([bhm.Histogram.from_moments(EDGES, row) for row in counts])
    bhm.save("result.h5", first)
    np.testing.assert_allclose(bhm.fit(bhm.read("result.h5")).error(X), first.error(X), rtol=0.05)
