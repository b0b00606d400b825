"""Whether a file's rows are sorted by one of their columns, and so are not in the order of time.

Nested sampling writes its rows in the order of their likelihood. The first rows of such a file are
unlike the others, but they are no transient. The column that is fitted need not show this.
"""

import re

import numpy as np

from bhm_mpi.io.readers import names
from bhm_mpi.io.readers.sheet import Sheet

MIN_MOVES = 50  # A chain that is still far from equilibrium may climb a few times in a row.
EVEN_STEP_TOLERANCE = 0.1  # A clock's steps differ by less than this share, once printed.
_LIKELIHOOD = re.compile(
    r"(minus|neg|n|m)?2?(log|ln)(l|like|likelihood|p|prob|post|posterior)|lp|like|likelihood|chi2"
)


def are_rows_sorted(sheet: Sheet) -> bool:
    """Return whether the first rows are in the order of a likelihood, or of another variable.

    Other variables count only in a file without a clock, since a chain may have columns that grow
    with its time. The first column may be a time with uneven steps, so it does not count either.
    """
    ordered = [column for column in sheet.numeric if _never_turns(sheet.preview[:, column])]
    if any(_is_likelihood(sheet, column) for column in ordered):
        return True
    if any(_is_clock(sheet, column) for column in ordered):
        return False
    return any(column != sheet.numeric[0] for column in ordered)


def _never_turns(values: np.ndarray) -> bool:
    rises = np.count_nonzero(values[1:] > values[:-1])
    falls = np.count_nonzero(values[1:] < values[:-1])
    return bool(min(rises, falls) == 0 and max(rises, falls) >= MIN_MOVES)


def _is_likelihood(sheet: Sheet, column: int) -> bool:
    return bool(sheet.names and _LIKELIHOOD.fullmatch(names.plain(sheet.names[column])))


def _is_clock(sheet: Sheet, column: int) -> bool:
    if sheet.names and names.counts_steps(sheet.names[column]):
        return True
    values = sheet.preview[:, column]
    steps = np.abs(np.diff(values[np.isfinite(values)]))
    return bool(steps.size and np.ptp(steps) <= EVEN_STEP_TOLERANCE * steps.max())
