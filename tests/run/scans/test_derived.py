import re
from pathlib import Path

import numpy as np
import pytest

import bhm_mpi as bhm
from bhm_mpi.formulas import Formula

pytestmark = pytest.mark.usefixtures("no_picture")
RUN = (
    "sampler.params = { T = 2.0, name = 'a' }\nrun = { samples = 64000, streams = 64 }\n[derived]\n"
)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2**2 + 3 * (1 - 1e-1) / 2", -2.65),
        ("lambda * phase.re", 9),
        ("max(1, sqrt(lambda + 1), log(exp(1.5)))", 2),
        ("sum(G[1:]) + G[lambda - 3] + mean(G)", 8),
    ],
)
def test_a_formula_has_the_value_that_one_works_out_by_hand(text, value):
    def value_of(name):
        return np.array([[1.0], [2], [3]]) if name == "G" else np.array([3.0])

    assert Formula(text)(value_of, value_of) == pytest.approx([value])


def test_derived_quantities_of_one_run_have_their_exact_values_and_errors(cli, model):
    formulas = 'heat = "var(E) / T**2"\nagain = "(powers[2] - E**2) / T**2"\nhalf = "powers / 2"'
    cli(*model("Gas", RUN + formulas + '\nnothing = "heat - again"'))
    found = bhm.load("out")
    heat, error = found["heat"]
    assert abs(heat - 10) < 4 * error
    assert error == pytest.approx(np.sqrt((2 * 10**2 + 6 * 10) / 64000), rel=0.3)  # of a gamma law
    assert abs(found["nothing"]) < 0.01 * error and found["nothing"].error < 0.01 * error
    np.testing.assert_allclose(
        tuple(found["half"]), np.divide(tuple(found["powers"]), 2), 1e-9, 1e-12
    )


def test_the_bias_of_a_ratio_is_taken_off(cli, model):
    cli(*model("gas", "sampler.params.size = 0.05\nrun.samples = 2000\nderived.inverse = '1 / E'"))
    (mean, error), inverse = bhm.load("out")["E"], bhm.load("out")["inverse"]
    assert 1 / mean - inverse == pytest.approx(error**2 / mean**3, rel=0.15)


def test_a_denominator_that_may_be_zero_is_told(cli, model):
    assert (
        "far from linear"
        in cli(*model("Gas", RUN + 'bad = "1 / (powers[1] - E + cheat - 2.02)"'), code=4).err
    )


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("2 * Energy", "there is no 'Energy'"),
        ("E^2", r"with \*\*"),
        ("E +", "cannot be read"),
        ("__import__('os').system('touch run')", "something else"),
        ("E.__class__", "there is no"),
        ("[E for E in E]", "cannot be read"),
        ("lg(E)", "did you mean 'log'"),
        ("var(E + 1)", "name of an average"),
        ("var(T)", "needs an average"),
        ("later", "not defined yet"),
        ("powers[3]", "do not go together"),
        ("powers[0.5]", "whole number"),
        ("name * 2", "not a number"),
    ],
)
def test_a_wrong_formula_is_refused_with_its_place_before_any_sampling(cli, model, formula, cause):
    err = cli(*model("Gas", RUN + f'wrong = "{formula}"\nlater = "E"'), code=2).err
    assert "derived.wrong" in err and re.search(cause, err)
    assert not Path("out").exists() and not Path("run").exists()


def test_a_named_target_counts_alone(cli, model):
    words = model(
        "Gas", "derived.heat = 'var(E)'\nrun = { samples = 4e6, streams = 32, fit_every = 2e4 }"
    )
    ends = [
        cli(*words, "--restart", "--json", "--set", f"run.target_error.{name}=0.004").json()[
            "samples"
        ]
        for name in ("E", "heat")
    ]
    heat = bhm.load("out")["heat"]
    # The relative errors are √(0.1/N) and √(2.6/N).
    assert ends[0] <= 4e4 < 8e4 <= ends[1] < 4e5 and heat.error <= 0.004 * heat
    assert "without" not in cli(*words, "--set", "run.target_error.heat=0.004").out
    assert bhm.load("out")["heat"] == heat
