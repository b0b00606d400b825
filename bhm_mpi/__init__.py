"""Smooth curves with error bars from Monte Carlo histograms, by the bin hierarchy method.

The method is that of Goulko, Prokof'ev and Svistunov, Phys. Rev. E 97, 053305 (2018).
The names in `__all__` are the public interface; the modules below are private. Their examples take
`import numpy as np` and `import bhm_mpi as bhm` for granted.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from bhm_mpi.errors import FitWarning, InputError
from bhm_mpi.version import __version__

if TYPE_CHECKING:
    from bhm_mpi.analysis.flow.fit import fit
    from bhm_mpi.analysis.result.derive import derive
    from bhm_mpi.analysis.result.fit import Fit
    from bhm_mpi.analysis.result.rounds import converged
    from bhm_mpi.histogram.histogram import Histogram
    from bhm_mpi.histogram.integrals import Integrals, Points
    from bhm_mpi.histogram.transform import Transform
    from bhm_mpi.pictures.figure import plot
    from bhm_mpi.readers.averages import averages
    from bhm_mpi.readers.inputs import read
    from bhm_mpi.scans.scan import Scan, load
    from bhm_mpi.scans.series import reweight
    from bhm_mpi.storage.result import save

__all__ = [
    "Fit",
    "FitWarning",
    "Histogram",
    "InputError",
    "Integrals",
    "Points",
    "Scan",
    "Transform",
    "__version__",
    "averages",
    "converged",
    "derive",
    "fit",
    "load",
    "plot",
    "read",
    "reweight",
    "save",
]

# Imported on first use, so that `bhm-mpi --help` and `status` do not pay for NumPy.
_HOMES = {
    "Fit": "analysis.result.fit",
    "Histogram": "histogram.histogram",
    "Integrals": "histogram.integrals",
    "Points": "histogram.integrals",
    "Scan": "scans.scan",
    "Transform": "histogram.transform",
    "averages": "readers.averages",
    "converged": "analysis.result.rounds",
    "derive": "analysis.result.derive",
    "fit": "analysis.flow.fit",
    "load": "scans.scan",
    "plot": "pictures.figure",
    "read": "readers.inputs",
    "reweight": "scans.series",
    "save": "storage.result",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
