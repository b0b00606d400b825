"""What `bhm-mpi run` of the oscillating example is set against: peers.py numpy|bare SAMPLES."""

import math
import sys

from bhm_mpi.cli import collector
from bhm_mpi.parallel.threads import limit_process

_CHUNK = 2**16
_LOWER, _UPPER = 1.0, math.pi + 0.6


def rejection_into_boost(samples: int) -> None:
    with collector.importing():
        import boost_histogram as boost
        import numpy as np

    rng, axis = np.random.default_rng(0), boost.axis.Regular(1024, _LOWER, _UPPER)
    histogram, ones = boost.Histogram(axis, storage=boost.storage.Mean()), np.ones(_CHUNK)
    while samples > 0:
        x = rng.uniform(_LOWER, _UPPER, _CHUNK)
        x = x[11 * rng.random(_CHUNK) < 10 + np.cos(10 * x)]
        histogram.fill(x, sample=ones[: x.size])
        samples -= x.size


def bare(samples: int) -> None:
    """Our sampler and our fill, with one stream, and no fit or file."""
    with collector.importing():
        import numpy as np

        from bhm_mpi import Histogram
        from bhm_mpi.run.samplers.examples.functions import oscillating

    rng, histogram = np.random.default_rng(0), Histogram.regular(_LOWER, _UPPER, 1024)
    for _ in range(samples // _CHUNK):
        histogram.fill(*oscillating(rng, _CHUNK))


if __name__ == "__main__":
    limit_process()  # the peers start and end as cheaply as the command does
    collector.skip_at_exit()
    {"numpy": rejection_into_boost, "bare": bare}[sys.argv[1]](int(float(sys.argv[2])))
