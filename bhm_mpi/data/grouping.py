"""The one way to put consecutive things into groups: streams, blocks, samples or bins.

Of `count` things in `groups` groups, number i belongs to group ⌊i·groups/count⌋. So the groups'
sizes differ by at most one, and any rank can tell its streams' groups from their numbers alone.
"""

from typing import Any

import numpy as np


def group_of(numbers: Any, count: int, groups: int) -> Any:
    """Return the group of each of these numbers, or of one number."""
    return numbers * groups // count


def group_bounds(count: int, groups: int) -> np.ndarray:
    """Return where each group begins, and last `count`. For 10 in 3 groups that is 0, 4, 7, 10."""
    return (np.arange(groups + 1) * count + groups - 1) // groups


def sum_in_groups(rows: np.ndarray, groups: int, axis: int = 0) -> np.ndarray:
    """Add up consecutive rows into `groups` rows. There must be at least as many rows."""
    return np.add.reduceat(rows, group_bounds(rows.shape[axis], groups)[:-1], axis=axis)
