"""The report page, in a real browser."""

import base64
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.jobs import Job, alone, missing, stored_status

import bhm_mpi as bhm

TRAP = "<img src=x onerror=\"document.title='sprung'\"></td>$body"
PROBE = """<script>
addEventListener("load", () => {
  const rows = () => [...document.querySelectorAll("#observables tbody tr")].filter(r => !r.hidden);
  const all = rows().length, filter = document.getElementById("filter");
  if (filter) { filter.value = "mean4"; filter.dispatchEvent(new Event("input")); }
  const links = [...document.querySelectorAll("a[href^='#']")];
  document.body.dataset.found = [
    all, rows().length, [...document.images].filter(image => image.naturalWidth > 500).length,
    links.every(link => document.querySelector(link.hash)),
    performance.getEntriesByType("resource").length,
    document.documentElement.scrollWidth <= innerWidth,
  ];
});
</script>"""


def in_a_browser(path):
    if not shutil.which("chromium"):
        missing("chromium", "Chromium is not installed")
    Path("probed.html").write_text(Path(path).read_text().replace("</body>", PROBE + "</body>"))
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--no-first-run"]
    flags += [
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={Path('profile').resolve()}",
    ]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)  # it does not start as root otherwise
    page = (
        Job("chromium", *flags, "--dump-dom", Path("probed.html").resolve().as_uri()).finish().out
    )
    return page, re.search(r'data-found="(.*?)"', page)[1]


@pytest.mark.study
def test_a_hundred_observables_whose_messages_stay_text(cli, no_picture):
    Path("model.py").write_text(
        "def draw(rng, n, note):\n"
        "    means = {f'mean{i}': rng.normal(1, 1, n) for i in range(97)}\n"
        "    x = rng.random(n)\n"
        "    return {'flat': (x, 1.0), 'noise': (x, rng.normal(size=n)),"
        " 'void': (x + 5, 1.0)} | means\n"
    )
    Path("model.toml").write_text(
        'sampler.name = "model.py:draw"\nhistogram = { lower = 0, upper = 1 }\n'
    )
    settings = (
        "run.samples=2e4",
        "run.fit_every=1e4",
        "run.streams=16",
        f"sampler.params.note={TRAP}",
    )
    cli(
        "run",
        "model.toml",
        *(word for one in settings for word in ("--set", one)),
        "-o",
        "a<b>",
        code=2,
    )
    cli("plot", "a<b>", "-o", "report.html", code=3)
    page, found = in_a_browser("report.html")
    assert found == "100,11,2,true,0,true"
    assert "<title>bhm-mpi: a&lt;b&gt;</title>" in page and "&lt;img src=x" in page
    for text in (
        "CONSISTENT WITH ZERO",
        "NO RESULT",
        "too few samples",
        "The run is done",
        "numpy",
        "Evolution",
    ):
        assert text in page
    link = re.search(r'base64,([^"]*)" download="flat.csv"', page)[1]
    table = np.genfromtxt(base64.b64decode(link).decode().splitlines(), delimiter=",", names=True)
    assert np.array_equal(table["value"], bhm.load("a<b>/flat")(table["x"]))


@pytest.mark.study
def test_a_live_run(cli, chain):
    job = alone(*chain, "--set", "run.checkpoint_interval=1", env={"CHAIN_PAUSE": "0.02"})
    job.until(lambda: stored_status("runs/chain")["checkpoint_samples"] > 1000)
    cli("plot", "runs/chain", "-o", "report.html")
    page, found = in_a_browser("report.html")
    assert found == "1,1,1,true,0,true" and "The run is running" in page


@pytest.mark.filterwarnings("ignore::bhm_mpi.FitWarning")
def test_scales_titles_and_the_place_of_a_warning():
    from matplotlib.figure import Figure

    rng = np.random.default_rng(1)
    decay = bhm.fit(rng.exponential(size=10**6), range=(0, 8), estimator="positive")
    spike = bhm.fit(rng.permutation(np.append(rng.random(500_000), rng.normal(0.4, 1e-4, 5000))))
    axes = Figure(figsize=(9, 3), layout="constrained").subplots(1, 3)
    assert bhm.plot(decay, axes[0]).get_yscale() == "log"
    bhm.plot(decay, axes[1], yscale="linear").set(xscale="log", yscale="log")
    assert 1e-5 < axes[1].get_ylim()[0] < 4e-4 and 0 < axes[1].get_xlim()[0] < 0.06
    (mark,) = (line for line in bhm.plot(spike, axes[2]).lines if "warning" in line.get_label())
    assert mark.get_xdata()[0] == pytest.approx(0.4, abs=0.003)
    axes[0].figure.draw_without_rendering()
    for ax in axes:
        assert ax._left_title.get_window_extent().x1 <= ax.get_window_extent().x1
