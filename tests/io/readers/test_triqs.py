"""The G(τ) of TRIQS. These objects have its attributes; the tutorial has the real ones."""

import h5py
import numpy as np
import pytest
from support.data import outside_data

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
TAU = np.linspace(0, 4, 401)


class MeshImTime:
    def __init__(self, beta=4.0, statistic="Fermion"):
        self.beta, self.statistic = beta, statistic


class MeshImFreq(MeshImTime):
    pass


class Gf:
    def __init__(self, data, mesh=None):
        self.data, self.mesh = data, mesh or MeshImTime()


class BlockGf:
    def __init__(self, **blocks):
        self.blocks = blocks

    def __iter__(self):
        return iter(self.blocks.items())


def matrix(rng):
    """Of two levels at ±1 with a complex hopping. All elements share a part of their noise."""
    even, odd = (-f(TAU - 2) / (2 * np.cosh(2)) for f in (np.cosh, np.sinh))
    g = even[:, None, None] * np.eye(2) + odd[:, None, None] * np.array([[0, 1j], [-1j, 0]])
    return g * (1 + 0.02 * rng.normal()) + rng.normal(0, 1e-3, (*g.shape, 2)) @ [1, 1j]


def test_elements_and_parts_of_a_list_of_runs_are_correlated():
    rng = np.random.default_rng(0)
    runs = [BlockGf(up=Gf(matrix(rng)), down=Gf(matrix(rng))) for _ in range(16)]
    diagonal = bhm.read(runs, element=(0, 0))
    other = bhm.read([run.blocks["up"] for run in runs], element=(0, 1), part="imag")
    assert list(diagonal) == ["up", "down"] and other.binned and other.values.shape == (16, 401)
    fits = [bhm.fit(one, estimator="spectral") for one in (diagonal["up"], other)]
    ratio = bhm.derive(lambda even, odd: odd(0.5) / even(0.5), *fits)
    assert abs(ratio + np.tanh(1.5)) < 4 * ratio.error < 4 * 0.3 * 0.02 / 4
    bhm.save("g.h5", fits[0])
    assert bhm.load("g.h5").matsubara(0) == fits[0].matsubara(0, "fermion")
    with pytest.raises(bhm.InputError, match="that of a fermion"):
        fits[0].matsubara(0, "boson")


@pytest.mark.parametrize(
    ("source", "keywords", "words"),
    [
        (Gf(np.ones((9, 2, 2))), {}, r"element=\(0, 0\)"),
        (Gf(np.ones((9, 2, 2))), {"element": (0, 2)}, "index of element"),
        (Gf(np.ones((9, 2, 2))), {"element": 0}, "2 indices"),
        (Gf(np.ones(9)), {"part": "abs"}, "'real' or 'imag'"),
        (Gf(np.ones(9)), {"bins": 8}, "does not apply"),
        (Gf(np.ones(9), MeshImFreq()), {}, "in imaginary time"),
        ([Gf(np.ones(9)), Gf(np.ones(9), MeshImTime(5))], {}, "differ in β"),
        ([BlockGf(up=Gf(np.ones(9))), Gf(np.ones(9))], {}, "different blocks"),
        (np.arange(5000.0), {"element": (0, 0)}, "does not apply"),
    ],
)
def test_what_cannot_be_read_is_refused(source, keywords, words):
    with pytest.raises(bhm.InputError, match=words):
        bhm.read(source, **keywords)


def test_a_boson_has_no_such_moments():
    data = bhm.read(
        Gf(np.random.default_rng(0).normal(np.cosh(TAU - 2), 0.01), MeshImTime(4, "Boson"))
    )
    with pytest.raises(bhm.InputError, match="boson"):
        bhm.fit(data, moments=[1])


def test_an_archive_that_triqs_wrote(cli, no_picture):
    path = outside_data("engines", "cthyb-two-orbitals.h5")
    exact = np.load(outside_data("engines", "cthyb-two-orbitals.npz"))
    done = cli("fit", f"{path}:G_tau/up", "--element", "1,1", "--moments", 1, "-o", "out", code=4)
    assert "errors are lower bounds" in done.err
    found = bhm.load("out").matsubara(0).value
    assert abs(found - exact["residues"][1, 1] @ (1 / (1j * np.pi / 5 - exact["poles"]))) < 0.03
    with h5py.File(path) as file:
        stored = file["G_tau/up/data"][1:-1, 0, 1, 0]
    for name in path, f"{path}:G_tau":
        np.testing.assert_array_equal(bhm.read(name, element=(0, 1)).values[1:-1], stored)
    assert "G_tau/up" in cli("fit", f"{path}:G_iw/up", code=2).err
