import gzip
from pathlib import Path

import pytest
from support.data import CONFIGS

from bhm_mpi.run.runner.settings import read_settings


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("run.sample=5", "did you mean 'samples'"),
        ("run.bins=64", "belongs under [histogram]"),
        ("fits.order=2", "did you mean 'fit'"),
        ("run.samples=many", "run.samples must be a number"),
        ("run.samples=1.5", "run.samples must be a whole number"),
        ("run.samples=50", "too few samples"),
        ("run.seed=-1", "run.seed must be at least 0"),
        ("run.streams=true", "run.streams must be a number"),
        ("run.streams=1e9", "run.streams must be at most"),
        ("run.walltime=1:30", "H:MM:SS"),
        ("histogram.bins=3", "histogram.bins must be at least 4"),
        ("histogram.upper=-3", "in [histogram]"),
        ("histogram.edges=[0, 1, 2, 3, 4]", "either edges"),
        ("histogram.transform=arctg", "did you mean 'arctan'"),
        ("fit.order=9", "order must be at most 7"),
        ("fit.knots=[7]", "outside the domain"),
        ("sampler.params.memry=1", "memry"),
        ("samples=5", "table.key=value"),
    ],
)
def test_a_wrong_setting_is_named_before_any_sampling(cli, chain, monkeypatch, setting, cause):
    monkeypatch.setenv("CHAIN_FORBIDDEN", "1")
    assert cause in cli(*chain, "--set", setting, code=2).err
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [("", "sampler.name is missing"), ("[sampler]\nname = cubic\n", "line 2"), (None, "No such")],
)
def test_a_config_that_cannot_be_read_is_named(cli, text, cause):
    if text is not None:
        Path("bad.toml").write_text(text)
    message = cli("run", "bad.toml", code=2).err
    assert "bad.toml" in message and cause in message


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("π", "é").encode("cp1252"),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_a_config_reads_alike_however_it_was_saved(saved):
    clean = CONFIGS / "oscillating.toml"
    Path("saved.toml").write_bytes(saved(clean.read_text()))
    assert read_settings("saved.toml") == read_settings(str(clean))


@pytest.mark.parametrize(
    ("text", "seconds"), [("90", 90), ("1:02:03", 3723), ("01:02:03", 3723), ("2-0:00:01", 172801)]
)
def test_a_walltime_is_written_as_for_slurm(text, seconds):
    settings = read_settings(str(CONFIGS / "cubic.toml"), [f"run.walltime={text}"])
    assert settings.run.walltime == seconds
