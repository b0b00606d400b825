"""Samplers in shared libraries, built with real compilers."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate
from support.data import assert_same_streams, contents
from support.jobs import Job, alone, missing, stored_status
from support.marks import cluster_case

import bhm_mpi as bhm

SHORT = ("--set", "run.samples=4e5", "--set", "run.streams=16", "--set", "run.fit_every=2e5")
RUN = ("run", "config.toml", "-o", "out", *SHORT)
SAMPLE = "    Chain *chain = sampler;\n    double *positions"


def build(cli, language="c", old="", new=""):
    if not shutil.which(tool := {"c": "cc", "fortran": "gfortran"}.get(language, language)):
        missing(tool, f"{tool} is not installed")
    if not Path("Makefile").exists():
        cli("init", "--language", language)
    if old:
        source = Path("model.c").read_text()
        assert old in source
        Path("model.c").write_text(source.replace(old, new))
    Job("make", "-B").finish().expect(0)


@pytest.mark.parametrize("language", ["c", "c++", "fortran"])
def test_a_starter_builds_runs_and_resumes(cli, no_picture, language):
    build(cli, language)
    cli(*RUN, "--set", "run.samples=2e5")
    assert "Resuming" in cli(*RUN).err
    cli(*RUN, "-o", "unbroken")
    assert_same_streams(bhm.read("out")["density"], bhm.read("unbroken")["density"])
    weight = integrate.quad(lambda x: np.exp(-2 * (x * x - 1) ** 2), -3, 3)[0]
    energy = integrate.quad(lambda x: (x * x - 1) ** 2 * np.exp(-2 * (x * x - 1) ** 2), -3, 3)[0]
    found = bhm.load("out")
    assert abs(found["energy"] - energy / weight) < 4 * found["energy"].error
    assert abs(found["density"](1.0) - 1 / weight) < 4 * found["density"].error(1.0)
    err = cli(*RUN, "-o", "bad", "--set", "sampler.params.step=-1", code=1).err
    assert "bhm_create failed: step must be positive" in err


@pytest.mark.cluster
def test_killed_and_resumed_on_other_ranks_it_ends_as_an_unbroken_run(cli, mpi, no_picture):
    pause = '    if (getenv("PAUSE")) for (volatile int i = 0; i < 2e7; i++);\n'
    build(cli, "c", SAMPLE, pause + SAMPLE)
    job = mpi.start(3, *RUN, "--set", "run.checkpoint_interval=0.2", env={"PAUSE": "1"})
    job.until(lambda: stored_status("out")["checkpoint_samples"] > 0).kill()
    assert "Resuming" in mpi.run(2, *RUN).expect(0).err
    cli(*RUN, "-o", "unbroken")
    assert_same_streams(bhm.read("out")["density"], bhm.read("unbroken")["density"])


def test_values_norms_complex_parts_and_text_pass_through(cli, no_picture):
    calls = """host->curve("density", steps / 2, 1, positions, energies, energies);
    host->curve("density", steps - steps / 2, 1, positions + steps / 2, energies + steps / 2, NULL);
    host->norm("density", steps * atof(host->text("scale", "1")));"""
    build(cli, "c", "    Chain start", '    host->text("scale", "1");\n    Chain start')
    build(cli, "c", 'host->curve("density", steps, 1, positions, NULL, NULL);', calls)
    cli(*RUN, "--set", 'sampler.params.scale="4"')
    found = bhm.load("out")
    real, imaginary = (found[f"density.{part}"].integral(-2, 2) for part in ("re", "im"))
    assert real == pytest.approx(found["energy"] / 4, rel=0.01)
    assert imaginary == pytest.approx(real / 2, rel=0.03)


@pytest.mark.parametrize(
    ("old", "new", "words", "cause"),
    [
        ("", "", ["--set", "sampler.name=libother.so"], "does not exist: build it"),
        ("", "", ["--set", "sampler.params.bta=1"], "did you mean 'beta'"),
        ("", "", ["--set", "sampler.params.beta=hot"], "'beta' must be a number"),
        ("return BHM_INTERFACE_VERSION", "return 7", [], "interface version 7"),
        ("int bhm_restore", "int other", [], "lacks bhm_restore"),
        ('"energy", energies', '"energy", NULL', [], "null pointer"),
    ],
)
def test_an_unfit_library_gets_one_clear_message(cli, old, new, words, cause):
    build(cli, "c", old, new)
    err = cli(*RUN, *words, code=2).err
    assert cause in err and err.count("error:") == 1


@pytest.mark.parametrize("death", [cluster_case("*(volatile int *)0 = 1"), "exit(0)"])
@pytest.mark.cluster
def test_a_death_in_the_library_ends_the_job_and_leaves_the_checkpoint(cli, mpi, no_picture, death):
    when = 'getenv("DIE") && (!strcmp(getenv("DIE"), "all") || chain->x > 1.3)'
    build(cli, "c", "    double *energies", f"    if ({when}) {death};\n    double *energies")
    cli(*RUN)
    before, longer = contents("out")["checkpoint.h5"], (*RUN, "--set", "run.samples=1e9")
    for job in (
        alone(*longer, env={"DIE": "all"}).finish(),
        mpi.run(2, *longer, env={"DIE": "some"}),
    ):
        assert job.code not in (0, 75)
        assert "Segmentation fault" in job.err or "has ended the program" in job.err
    assert contents("out")["checkpoint.h5"] == before


@pytest.mark.parametrize("language", ["c", "c++", "fortran"])
@pytest.mark.study
def test_a_starter_takes_a_guide(cli, no_picture, language):
    build(cli, language)
    Path("config.toml").write_text(Path("config.toml").read_text().replace("# [guide]", "[guide]"))
    words = (*RUN, "--set", "sampler.params.beta=20", "--set", "fit.estimator=positive")
    cli(*words)
    assert "Resuming" in cli(*words, "--set", "run.samples=6e5").err
    value, error = bhm.load("out")["density"].free_energy(0, zero=1)
    assert abs(value - 20) < 4 * error < 0.4


@pytest.mark.study
def test_under_a_guide_a_norm_is_given_for_each_step(cli, no_picture):
    average = 'host->average("energy", energies);'
    build(cli, "c", average, average + 'host->norm("density", 1);')
    assert "step_norms" in alone(*RUN, "--set", "guide.share=0.2").finish().expect(2).err
    build(cli, "c", 'host->norm("density", 1);', 'host->step_norms("density", energies);')
    cli(*RUN, "--set", "guide.share=0.2", "--set", "fit.estimator=positive")
    found = bhm.load("out")
    assert found["density"].integral(-2, 2) * found["energy"] == pytest.approx(1, rel=2e-3)
