"""What bhm-mpi adds to the paper's method. The paper's own files import none of this.

These change which spline is found and accepted. `acceptance="paper"` leaves them out.

| File                 | Job                                                          |
| -------------------- | ------------------------------------------------------------ |
| `sparse_bins.py`     | Lets nearly empty stretches take part in the fit             |
| `residuals.py`       | The residuals of a spline, and their scatter between streams |
| `stream_test.py`     | The χ² test for bins that move together                      |
| `local_test.py`      | The test for a narrow feature, on the places that            |
| `local_intervals.py` | ... lie in one variable,                                     |
| `local_boxes.py`     | ... or in several                                            |
| `verdict.py`         | All tests together, for any estimator                        |
| `candidate.py`       | A spline of the knot search, with those tests                |
| `search.py`          | The steps before and after the paper's knot search           |
| `significant_knots`  | A test of each single knot, for Markov chains                |

These make the errors `propagated` and `total`, which stand beside the paper's three.

| File                 | Job                                                          |
| -------------------- | ------------------------------------------------------------ |
| `propagated.py`      | The noise of the bins, carried through the fit               |
| `correlated_rows.py` | The same for a table whose rows are correlated               |
| `resolution.py`      | The bias of having few knots; `tuning.py` has its numbers    |
| `draws.py`           | Random splines that scatter as the total error does          |
"""
