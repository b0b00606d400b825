"""Local refinement: patches of B-splines on fine knots (bumps), around a small feature."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bhm_mpi.data.measurements import tree
from bhm_mpi.estimators.smooth.surface import tuning
from bhm_mpi.estimators.smooth.surface.eigenbasis import ORDER, Bump, Eigenbasis
from bhm_mpi.estimators.smooth.surface.terms import Patch, Terms
from bhm_mpi.method.extensions.local_boxes import Boxes

_MOST_BUMPS = 1500
_AT_ONCE = 4  # places
# By the number of axes: how many knots from the middle the bumps reach that are twice as wide as
# the window, as wide, and half as wide. The outer and the narrow ones mostly carry the error.
_REACH = {2: (2, 4, 3), 3: (1, 2, 2), 4: (0, 1, 1)}
HALF_WIDTH_KNOTS = (ORDER + 1) // 2  # A bump reaches so far to each side of its middle.
# A bump that an end of the axis cuts has at least 2² bins between its knots. No bins lie beyond, so
# narrower ones could meet the means of the first bins with almost any value at the end.
END_LEVELS_ABOVE_BINS = 2


def is_localised(windows: Boxes) -> bool:
    """Whether the misfit is at a few small places, and not all along a ridge or everywhere."""
    if not _are_notable(windows).any():
        return False
    is_alike = (windows.levels == windows.levels[0]).all(axis=1)
    places = np.count_nonzero(_are_notable(windows) & is_alike & _are_major(windows))
    share = np.minimum(9 * 0.5 ** windows.levels[0], 1).prod()  # of the domain, around each
    return bool(places <= _AT_ONCE and places * share < 0.35)


def patched(terms: Terms, windows: Boxes) -> Terms | None:
    """The terms with patches at the worst places; None if that adds nothing."""
    chosen: list[int] = []
    for i in np.flatnonzero(_are_notable(windows) & _are_major(windows)).tolist():
        reach = 3 * (0.5 ** windows.levels[chosen] + 0.5 ** windows.levels[i])
        if (np.abs(windows.middles[chosen] - windows.middles[i]) > reach).any(axis=1).all():
            chosen.append(i)
    patches, taken = list(terms.patches), set(itertools.chain(*terms.patches))
    for i in chosen[:_AT_ONCE]:
        for ring in _rings(terms.bases, windows.levels[i].tolist(), windows.centres[i].tolist()):
            fresh = tuple(bumps for bumps in dict.fromkeys(ring) if bumps not in taken)
            if fresh and len(taken) + len(fresh) <= _MOST_BUMPS:
                patches.append(fresh)
                taken.update(fresh)
    return replace(terms, patches=tuple(patches)) if len(patches) > len(terms.patches) else None


def _are_notable(windows: Boxes) -> np.ndarray:
    return windows.chances < tuning.PATCH_CHANCE


def _are_major(windows: Boxes) -> np.ndarray:
    return np.abs(windows.pulls) > tuning.MINOR_RESIDUAL * np.abs(windows.pulls).max(initial=0)


def _rings(bases: Sequence[Eigenbasis], levels: list[int], centres: list[int]) -> Iterator[Patch]:
    """The bumps around a window, in rings of one width and distance, which share a variance."""
    for finer, reach in zip((0, -1, 1), np.take(_REACH[len(bases)], (1, 0, 2)), strict=True):
        along = (
            _bumps(*one, finer, int(reach)) for one in zip(bases, levels, centres, strict=True)
        )
        rings: dict[int, list[tuple[Bump, ...]]] = {}
        for pairs in itertools.product(*along):
            distance = round(float(np.linalg.norm([step for step, _ in pairs])))
            if distance <= reach + (reach == 1):
                rings.setdefault(distance, []).append(tuple(bump for _, bump in pairs))
        yield from (tuple(rings[distance]) for distance in sorted(rings))


def _bumps(
    basis: Eigenbasis, level: int, centre: int, finer: int, reach: int
) -> list[tuple[int, Bump]]:
    """The bumps along one axis, with their distances.

    For a window of level 0 they span the axis.
    """
    depth = tree.full_depth(basis.axis.bins)
    own = min(max(level + finer, 1), depth + 1)
    knots = 1 << own
    middle = round(centre * 2.0 ** (own - level))
    places = range(middle - reach, middle + reach + 1) if level else range(-1, knots + 2)
    end_level = min(own, max(depth - END_LEVELS_ABOVE_BINS + min(finer, 0), 1))
    bumps = []
    for place in places:
        distance = abs(place - middle) if level else 0
        if basis.is_periodic:
            bumps.append((distance, Bump(own, place % knots)))
        elif abs(place) < HALF_WIDTH_KNOTS and 2 * place < knots:
            bumps.append((distance, Bump(end_level, place)))
        elif abs(place - knots) < HALF_WIDTH_KNOTS:
            bumps.append((distance, Bump(end_level, (1 << end_level) + place - knots)))
        elif 0 < place < knots:
            bumps.append((distance, Bump(own, place)))
    return bumps
