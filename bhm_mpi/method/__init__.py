"""The bin hierarchy method, in the order of section III of the paper.

The paper is O. Goulko, N. Prokof'ev and B. Svistunov, "Restoring a smooth function from its noisy
integrals", Phys. Rev. E 97, 053305 (2018). Sections and equations in this package refer to it.

| The paper                               | File                   |
| --------------------------------------- | ---------------------- |
| III B, levels and usable bins           | `hierarchy.py`         |
| III B and C, the weighted least squares | `least_squares.py`     |
| III B, χ²/ñ ≤ 1 + T√(2/ñ)               | `acceptance.py`        |
| III D, the search for knots             | `knot_search.py`       |
| III E, jumps of the highest derivative  | `jumps.py`             |
| III F, three kinds of error             | `errors/covariance.py` |
|                                         | `errors/bootstrap.py`  |
|                                         | `errors/evolution.py`  |
| III G, the test for zero, N against 2N  | `sign_problem.py`      |
| Our additions, such as the local test   | `extensions/`          |

`fewest.py` puts these steps together, and is the only file here that imports the extensions.
`options.py` has the parameters, and `pieces.py` the compression that makes the least squares fast.
Section III A, the sampling, is `bhm_mpi.welford` and `bhm_mpi.data.histogram`.
"""
