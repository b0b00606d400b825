import numpy as np
import pytest
from support.data import streams, wave, weighted

import bhm_mpi as bhm

X = np.linspace(0, 1, 101)


@pytest.mark.parametrize("suppress_jumps", [False, True])
def test_pins_hold_exactly_in_every_replicate_and_have_no_error(suppress_jumps):
    pins = [("lower", 0, 1.5), ("upper", 1, 0.0)]
    fit = bhm.fit(streams(0), boundary=pins, suppress_jumps=suppress_jumps)
    assert fit.accepted
    np.testing.assert_allclose([fit(0), *fit.replicate_values(0)], 1.5, rtol=1e-13)
    np.testing.assert_allclose([fit(1, 1), *fit.replicate_values(1, 1)], 0, atol=1e-11)
    for method in fit.methods:
        assert fit.error(0, method) < 1e-14 and fit.error(1, method, 1) < 1e-11
        assert fit.error(0.5, method) > 1e-3


@pytest.mark.parametrize("order", [1, 3, 5])
def test_a_periodic_fit_joins_its_ends_as_smoothly_as_its_pieces(order):
    fit = bhm.fit(streams(0, function=lambda x: wave(x + 0.1)), periodic=True, order=order)
    assert fit.accepted
    for k in range(order):
        ends = fit.replicate_values([0, 1], k)
        np.testing.assert_allclose(ends[:, 0], ends[:, 1], atol=1e-9 * (4 * np.pi) ** k)
        assert fit(0, k) == pytest.approx(fit(1, k), rel=1e-9)
        assert fit.error(0, derivative=k) == pytest.approx(fit.error(1, derivative=k), rel=1e-6)


def test_more_conditions_than_one_piece_can_meet_give_more_pieces():
    pins = [(side, k, value) for side in ("lower", "upper") for k, value in enumerate((1, 0, 0))]
    fit = bhm.fit(weighted(0, function=np.ones_like), boundary=pins)
    assert fit.accepted and fit.knots.size > 2
    np.testing.assert_allclose(fit([0, 1], 2), 0, atol=1e-10)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"boundary": [("lower", 0, 1), ("lower", 0, 2)]}, "contradict"),
        ({"boundary": [("lower", 0, 1), ("upper", 0, 2)], "periodic": True}, "contradict"),
        ({"boundary": [("lower", 3, 1), ("upper", 3, 2)], "knots": []}, "contradict"),
        ({"boundary": [("left", 0, 1)]}, "'lower' or 'upper'"),
        ({"boundary": [("lower", 4, 1)]}, "at most 3"),
    ],
)
def test_conditions_that_cannot_hold_are_refused(options, cause):
    with pytest.raises(bhm.InputError, match=cause):
        bhm.fit(weighted(0), **options)


def jumps(fit):
    return np.linalg.norm(np.diff(fit((fit.knots[1:] + fit.knots[:-1]) / 2, 3)))


@pytest.mark.parametrize("seed", range(4))
def test_jump_suppression_keeps_the_knots_and_the_verdict_and_lowers_the_jumps(seed):
    data = streams(seed)
    plain = bhm.fit(data)
    for iterations in (1, 3):
        fit = bhm.fit(data, suppress_jumps=True, jump_iterations=iterations)
        np.testing.assert_array_equal(fit.knots, plain.knots)
        assert (fit.accepted, fit.threshold) == (True, plain.threshold)
        assert jumps(fit) < jumps(plain)
        # The weight is the largest that passes, so one level stands at its limit.
        assert max(v.reduced_chi2 / v.limit for v in fit.levels) == pytest.approx(1, abs=0.01)
        assert np.abs(fit.replicate_values(X).mean(axis=0) - fit(X)).max() < fit.error(X).min()


@pytest.mark.study
def test_jumps_fall_also_where_the_papers_weights_would_only_move_them():
    for seed in range(15):
        data = weighted(seed, function=lambda x: 3 + np.cos(27 * x))
        assert jumps(bhm.fit(data, suppress_jumps=True)) < jumps(bhm.fit(data))
