"""How far a new fit may differ from one that a released version made."""

import numpy as np
from released.cases_0_2 import record

OF_THE_TOTAL_ERROR = ("error total", "slope errors", "draws", "integral", "moment", "warnings")


def assert_as_promised(fit, frozen, has_own_errors=True):
    """`fewest` is exact on per-sample or given errors, but its total error may grow.

    Any other fit may move within its errors.
    """
    found = {name: np.array(value) for name, value in record(fit).items()}
    frozen = {name: np.array(value) for name, value in frozen.items()}
    assert found["accepted"] == frozen["accepted"] and found.keys() == frozen.keys()
    is_exact = fit.options.estimator == "fewest" and has_own_errors
    moves = [("values", "error total"), ("slopes", "slope errors")]
    pairs = [(found[a], found[b], frozen[a], frozen[b]) for a, b in moves]
    pairs += [(*found[name], *frozen[name]) for name in ("integral", "moment")]
    for value, error, former, former_error in pairs:
        rounding = 1e-12 * np.abs(former).max()  # where a symmetry leaves no error
        assert np.all(np.abs(value - former) <= former_error * (1e-6 if is_exact else 1) + rounding)
        assert np.all(error + rounding >= former_error * (1 - 1e-6 if is_exact else 0.7))
    for name in frozen.keys() - OF_THE_TOTAL_ERROR if is_exact else ():
        size = np.abs(frozen[name] * 1.0).max(initial=0)
        np.testing.assert_allclose(found[name], frozen[name], 0, 1e-9 * size, err_msg=name)
