"""The text files of YODA 1 and 2: histograms, profiles, estimates and scatters."""

import re
from typing import IO

import numpy as np

from bhm_mpi.errors import InputError
from bhm_mpi.histogram.histogram import Histogram
from bhm_mpi.histogram.integrals import Integrals, Points, of_weights
from bhm_mpi.measurements.build import Data
from bhm_mpi.readers.request import Input, Request, one_of

MARK = re.compile(r"^[# ]*BEGIN YODA_(\w+?)(?:_V\d+)? +(\S+)", re.M)
_KINDS = re.compile(r"HISTO[123]D|PROFILE1D|ESTIMATE1D|SCATTER2D")


def read_yoda(stream: IO[str], request: Request) -> Input:
    text = stream.read()
    marks = {mark[2]: mark for mark in MARK.finditer(text) if _KINDS.fullmatch(mark[1])}
    mark = marks[one_of(list(marks), request, "histograms")]
    body, is_whole, _ = text[mark.end() :].partition("END YODA_")
    if not is_whole:
        raise InputError(f"the file is cut short in {mark[2]}")
    try:
        edges = [
            np.array(row.split(","), float)
            for row in re.findall(r"^Edges\(A\d\): *\[(.*)\]", body, re.M)
        ]
        lines = re.findall(
            r"^[ \t]*(?:[-+]?(?:\d|\.\d|nan\b|inf\b)).*", body.partition("\n---")[2] or body, re.M
        )
        rows = np.array([line.replace("---", "0").split() for line in lines], float, ndmin=2)
        return Input(_data(mark[1], edges, rows, body), f"{mark[1].capitalize()} {mark[2]} of YODA")
    except (ValueError, IndexError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{mark[2]} is damaged, or has axes that are no numbers ({error})"
        ) from None


def _data(kind: str, edges: list[np.ndarray], rows: np.ndarray, body: str) -> Data:
    if kind == "SCATTER2D":
        x, left, right, values, down, up = rows[np.argsort(rows[:, 0]), :6].T
        errors = (np.abs(down) + np.abs(up)) / 2
        if not (left + right).all():
            return Points(x, values, errors)
        return Integrals(
            _joined(x - left, x + right), values * (left + right), errors * (left + right)
        )
    if edges:  # with an underflow and an overflow on each axis, and the first axis running fastest
        everything = rows.T.reshape(rows.shape[1], *(row.size + 1 for row in edges), order="F")
        columns = everything[(slice(None), *[slice(1, -1)] * len(edges))]
        entries = rows[:, -1].sum()
    else:
        edges, columns = _of_version_1(rows, int(kind[-2]))
        entries = float(
            next(iter(re.findall(r"^Total.*\s(\S+)\s*$", body, re.M)), columns[-1].sum())
        )
    if kind.startswith("HISTO"):
        return of_weights(edges, columns[0], columns[1])
    if kind == "ESTIMATE1D":
        labels = re.findall(r'"(.*?)"', "".join(re.findall(r"^ErrorLabels.*", body, re.M)))
        sources = (np.abs(columns[1::2]) + np.abs(columns[2::2])) / 2
        errors = sources[labels.index("")] if "" in labels else np.linalg.norm(sources, axis=0)
        return Integrals(edges, columns[0] * np.diff(edges[0]), errors * np.diff(edges[0]))
    counts, sums, squares = columns[-1], columns[4], columns[5]
    if not np.allclose(columns[0], counts):
        raise InputError("the profile has weighted entries: fill it with weight · value instead")
    means = sums / np.maximum(counts, 1)
    return Histogram.from_moments(
        edges, counts, means, np.maximum(squares - sums * means, 0), round(entries - counts.sum())
    )


def _of_version_1(rows: np.ndarray, axes: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Each row begins with the edges of its bin."""
    edges = [_joined(*np.unique(rows[:, 2 * a : 2 * a + 2], axis=0).T) for a in range(axes)]
    rows = rows[np.lexsort(rows[:, : 2 * axes : 2].T[::-1])]
    return edges, rows[:, 2 * axes :].T.reshape(-1, *(row.size - 1 for row in edges))


def _joined(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    if (gaps := np.abs(lower[1:] - upper[:-1]) > 1e-3 * (upper - lower)[1:]).any():
        raise InputError(f"the bins have a gap or an overlap at {upper[np.argmax(gaps)]:g}")
    return np.append(lower, upper[-1])
