"""G(τ) with known moments, on the meshes that solvers have. The truths are sums over poles."""

import re

import numpy as np
import pytest
from support.data import outside_data

import bhm_mpi as bhm

pytestmark = pytest.mark.filterwarnings("error::bhm_mpi.FitWarning")
BETA, N = 10, np.arange(1025)
POLES, RESIDUES = np.array([-1.6, -0.3, 0.4, 2.0]), np.array([0.3, 0.25, 0.15, 0.3])
TAU, Z = np.linspace(0, BETA, 201), 1j * (2 * N + 1) * np.pi / BETA


def green(tau, poles=POLES, residues=RESIDUES, beta=BETA):
    return -np.exp(-np.outer(tau, poles) - np.logaddexp(0, -beta * poles)) @ residues


def moments_of(poles=POLES, residues=RESIDUES):
    return (poles ** np.c_[0:3] @ residues).tolist()


def runs(values, seed=0, noise=3e-3):
    return np.random.default_rng(seed).normal(values, noise, (16, len(values)))


def assert_covered(estimate, exact, sigmas=4.5):
    for part in np.real, np.imag:
        assert (np.abs(part(estimate.value - exact)) <= sigmas * part(estimate.error) + 1e-9).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_transform_is_causal_and_has_the_tail_of_the_moments(sign):
    bhm.save("g.h5", fit := bhm.fit(bhm.Points(TAU, sign * runs(green(TAU))), moments=moments_of()))
    found, (_, first, second) = fit.matsubara(N, "fermion"), moments_of()
    assert_covered(found, sign / (Z[:, None] - POLES) @ RESIDUES)
    rest = Z - first - sign / found.value
    assert (rest.imag < 0).all() and (rest * Z)[-1].real == pytest.approx(
        second - first**2, rel=0.1
    )
    np.testing.assert_allclose(fit.draws([0, BETA]).sum(axis=1), -sign, rtol=1e-4)
    np.testing.assert_array_equal(bhm.load("g.h5").matsubara(N, "fermion").draws(), found.draws())
    # The poles and the spline are one function, draw by draw.
    by_spline = fit.integral(0, BETA, weight=lambda tau: np.exp(Z[1] * tau))
    assert np.abs(by_spline.draws() - found.draws()[:, 1]).max() < 0.05 * abs(by_spline.error)


def test_a_moment_with_an_error_passes_that_on():
    data, (_, first, second) = bhm.Points(TAU, runs(green(TAU), noise=0.1)), moments_of()
    fit = bhm.fit(data, moments=[1, (first, 0.002), second])
    slope = bhm.derive(lambda g: (Z[-1] - 1 / g).real, fit.matsubara(1024, "fermion"))
    assert slope.error == pytest.approx(0.002, rel=0.25)


def test_a_symmetry_reaches_the_poles():
    poles, residues = np.array([-1.0, 1.0]), np.array([0.5, 0.5])
    fit = bhm.fit(
        bhm.Points(TAU, runs(green(TAU, poles, residues))), moments=[1, 0, 1], symmetry="even"
    )
    assert np.abs(fit.matsubara(N, "fermion").value.real).max() < 1e-12


def test_an_element_off_the_diagonal():
    residues = np.array([0.2, -0.3, 0.25, -0.15])
    known = [0, *moments_of(POLES, residues)[1:]]
    fit = bhm.fit(bhm.Points(TAU, runs(green(TAU, POLES, residues))), moments=known)
    found = fit.matsubara(N, "fermion")
    assert_covered(found, 1 / (Z[:, None] - POLES) @ residues)
    assert (found.value[-1] * Z[-1] ** 2).real == pytest.approx(known[1], rel=0.01)


@pytest.mark.parametrize(
    ("moments", "words"),
    [
        ([1.1], r"moment 0 .* about (1|0.99)[\d.]*, and it is given as 1.1"),
        ([1, 0.1, 1.0], "moment 2"),
    ],
)
def test_moments_that_the_data_contradict(moments, words):
    moments = [moments[0], *moments_of()[1 : len(moments) - 1], *moments[2:]]
    with pytest.warns(bhm.FitWarning) as caught:
        bhm.fit(bhm.Points(TAU, runs(green(TAU))), moments=moments)
    assert re.search(words, str(caught[0].message))


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"moments": [1, 2, 1]}, "at least 4"),
        ({"moments": [-1]}, "zeroth moment"),
        ({"moments": [(1, -1)]}, "negative"),
        ({"moments": 1}, "must be a list"),
        ({"moments": [1], "estimator": "smooth"}, "'spectral'"),
        ({"moments": [1], "conditions": ["f(0) = -0.5"]}, "cannot be combined"),
        ({"moments": [1], "range": (0, 5)}, "the whole of"),
        ({"beta": 8}, "must lie in it"),
        ({"beta": 0}, "positive"),
    ],
)
def test_what_makes_no_sense_is_refused(keywords, words):
    with pytest.raises(bhm.InputError, match=words):
        bhm.fit(bhm.Points(TAU, runs(green(TAU))), **keywords)


def test_a_mesh_that_stops_short_of_beta():
    data, exact = bhm.Points(TAU[:-1], runs(green(TAU[:-1]))), 1 / (Z[:9, None] - POLES) @ RESIDUES
    settings = [{"beta": BETA}, {"range": (0, BETA)}, {"beta": BETA, "moments": [1]}]
    for given in (*settings, {}, {"moments": [1]}):
        fit = bhm.fit(data, estimator="spectral", **given)
        assert_covered(fit.matsubara(N[:9], "fermion"), exact)
        assert abs(fit(BETA) - green([BETA])[0]) < 4 * fit.error(BETA)
    with pytest.warns(bhm.FitWarning, match="range reaches beyond the data"):
        bhm.fit(data, estimator="smooth", range=(0, BETA))


def test_the_bins_at_the_ends_are_half_as_wide(cli, no_picture):
    tau = np.linspace(0, 50, 1001)
    edges = np.r_[0, (tau[1:] + tau[:-1]) / 2, 50]
    rows = runs(np.diff(green(edges, POLES, -RESIDUES / POLES, 50)) / np.diff(edges), noise=1e-3)
    fit, at = bhm.fit(bhm.Points(tau, rows, binned=True), estimator="spectral"), np.array([0, 50])
    assert (np.abs(fit(at) - green(at, beta=50)) < 4 * fit.error(at)).all()
    unasked = bhm.fit(bhm.Points(tau, rows), estimator="spectral")
    assert unasked(at) == pytest.approx(fit(at)) and "means over bins" in unasked.notes[0]
    np.savetxt("g.dat", np.vstack([tau, rows]))
    cli("fit", "g.dat", "--format", "slices", "--binned", "--moments", "1,0.105+-0.01", "-o", "out")
    assert bhm.load("out").options.moments == ((1, 0), (0.105, 0.01))
    assert abs(bhm.load("out")(0) - fit(0)) < 3 * fit.error(0)


def test_one_g_without_errors_gives_values_but_is_not_accepted(cli):
    data = bhm.Points(TAU, runs(green(TAU))[0])
    with pytest.warns(bhm.FitWarning, match="errors are lower bounds"):
        bhm.save("g.h5", fit := bhm.fit(data, moments=[1]))
    assert not fit.accepted and np.abs(fit(TAU) - green(TAU)).max() < 4e-3
    assert np.median(fit.histogram.errors) == pytest.approx(3e-3, rel=0.3)
    with pytest.warns(bhm.FitWarning, match="errors are lower bounds"):
        bhm.fit(bhm.load("g.h5").histogram, estimator="spectral")
    with pytest.raises(bhm.InputError, match="without errors"):
        bhm.fit(data, estimator="smooth")
    np.savetxt("g.dat", np.c_[TAU, data.values])
    assert "lower bounds" in cli("fit", "g.dat", "--moments", 1, code=4).err


def test_determinant_qmc_without_its_last_point():
    solver = np.load(outside_data("engines", "dqmc.npz"))
    data = bhm.Points(solver["tau"][:-1], solver["rows"][:16, :-1])
    for given in {"beta": 4}, {"estimator": "spectral"}:
        value, error = bhm.fit(data, **given).matsubara(0, "fermion")
        assert abs(value.real) < 4 * error.real + 1e-6  # at half filling


@pytest.mark.parametrize("name", ["beta10", "beta50", "two-orbitals"])
def test_the_self_energy_of_a_real_solver(name):
    solver = np.load(outside_data("engines", f"cthyb-{name}.npz"))
    edges, poles, size = solver["edges"], solver["poles"], len(np.atleast_2d(solver["h"]))
    residues, z = solver["residues"].reshape(size, size, -1), Z * BETA / edges[-1]
    transforms = [
        bhm.fit(
            [bhm.Integrals(edges, run) for run in solver["integrals"][:16, 0, :, i, j]],
            moments=np.round(moments_of(poles, residues[i, j]), 9),
        ).matsubara(N, "fermion")
        for i, j in np.ndindex(size, size)
    ]
    hopping = solver["hopping"].reshape(-1, size) if size == 1 else solver["hopping"].T
    bath = np.einsum("ki,kj,nk->nij", hopping, hopping, 1 / (z[:, None] - solver["bath"]))
    free = z[:, None, None] * np.eye(size) - solver["h"] - bath

    def dyson(*elements):
        return free[:64] - np.linalg.inv(np.transpose(elements)[:64].reshape(-1, size, size))

    sigma = bhm.derive(dyson, *transforms)
    exact = dyson(*residues.reshape(size**2, -1) @ (1 / (z - poles[:, None])))
    assert np.mean(np.abs((sigma.value - exact).imag) < 2 * sigma.error.imag) > 0.8
    assert (np.abs(sigma.value - exact) < 5 * np.abs(sigma.error)).all()
    whole = free - np.linalg.inv(np.transpose([g.value for g in transforms]).reshape(free.shape))
    assert (whole.diagonal(0, 1, 2).imag < 0).all()


@pytest.mark.study
def test_single_runs_of_a_real_solver_have_no_bias():
    tau, shifts = np.linspace(0, BETA, 10_001), []
    for run in np.load(outside_data("engines", "cthyb-beta10.npz"))["mesh"][:4].astype(float):
        with pytest.warns(bhm.FitWarning, match="lower bounds"):
            fit = bhm.fit(bhm.Points(tau, run, binned=True), moments=[1])
        shifts.append(fit.integral(0, BETA).value / np.trapezoid(run, tau) - 1)
    assert abs(np.mean(shifts)) < 0.01  # by weights from the squares, it is 0.03


def test_data_that_tell_more_shapes_than_the_usual_refits_span():
    half = np.append(0, np.geomspace(1e-3, 500, 300))
    tau = np.append(half, 1000 - half[-2::-1])
    data = bhm.Points(tau, runs(green(tau, beta=1000), noise=1e-3)[0], 1e-3)
    fit = bhm.fit(data, moments=[1])
    assert (np.abs(fit(tau) - green(tau, beta=1000)) < 5 * fit.error(tau)).all()
