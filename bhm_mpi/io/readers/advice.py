"""Flags that would make a file readable, for the message that refuses it."""

import re

import numpy as np

from bhm_mpi.io.readers import names
from bhm_mpi.io.readers.columns import ERRORS
from bhm_mpi.io.readers.sheet import Sheet

_BOOKKEEPING = re.compile(r".*__|weights?|minuslog.*|chi2.*|\.?(chain|walker|draw|iteration)", re.I)


def variables_of(sheet: Sheet, with_constants: bool = False) -> list[int]:
    """The columns that may be raw samples. One that begins as a constant may be of rare events."""
    varies = {
        i: np.nanmax(sheet.preview[:, i]) > np.nanmin(sheet.preview[:, i]) for i in sheet.numeric
    }
    found = [i for i in sheet.numeric if varies[i] or with_constants]
    found = [i for i in found if not (sheet.names and _is_bookkeeping(sheet.names[i]))]
    return [i for i in found if i != sheet.numeric[0] or not sheet.is_in_order(i)]


def _is_bookkeeping(name: str) -> bool:
    return bool(_BOOKKEEPING.fullmatch(name)) or names.is_chain(name) or names.is_log_weight(name)


def choices_for(sheet: Sheet, files: int) -> list[tuple[str, str]]:
    """Flags, and what they would mean; the likeliest first."""
    if not sheet.numeric:
        return []
    first = sheet.numeric[0]
    is_timed = bool(sheet.names) and names.counts_steps(sheet.names[first])
    tables = (
        _tables(sheet, files)
        if sheet.is_in_order(first) and not (sheet.header and sheet.header.subject)
        else []
    )
    is_long = len(sheet.preview) * files >= 100 or sheet.width > 100
    samples = _samples(sheet) if is_long or not tables else []
    return samples + tables if is_timed or not _has_a_curve(sheet) else tables + samples


def _has_a_curve(sheet: Sheet) -> bool:
    """Whether the second column changes slowly, as a function of the first would."""
    values = sheet.preview[:, sheet.numeric[:2][-1]]
    values = values[np.isfinite(values)]
    return values.size > 2 and bool(np.diff(values).std() < 0.5 * values.std())


def _samples(sheet: Sheet) -> list[tuple[str, str]]:
    words = [sheet.word_for(i) for i in variables_of(sheet)[:2]]
    found = [(f"--x {word}", f"the density of the samples in column {word}") for word in words[:1]]
    if len(words) == 2:
        found.append((f"--x {words[0]} --x {words[1]}", "the joint density of two columns"))
        if not sheet.is_in_order(sheet.numeric[0]) and len(sheet.numeric) == 2:
            found.append(
                (f"--x {words[0]} --value {words[1]}", "samples that have values, such as signs")
            )
    return found


def _tables(sheet: Sheet, files: int) -> list[tuple[str, str]]:
    columns, word = sheet.numeric, sheet.word_for
    if (
        len(columns) > 3
        and sheet.is_whole(columns[0])
        and sheet.is_in_order(columns[1])
        and not sheet.are_edges(*columns[:2])
    ):
        columns = columns[1:]  # an index
    has_edges = len(columns) > 2 and sheet.are_edges(*columns[:2])
    place = (
        f"--lower {word(columns[0])} --upper {word(columns[1])}"
        if has_edges
        else f"--x {word(columns[0])}"
    )
    if len(rest := columns[1 + has_edges :]) == 0:
        return []
    meant = {
        i: names.meaning(sheet.names[i], sheet.names[i - 1]) if sheet.names else ""
        for i in rest[1:]
    }
    errors = [i for i in rest[1:] if (sheet.preview[:, i] >= 0).all()]
    errors.sort(key=lambda i: meant[i] not in ERRORS)
    found = []
    if sheet.is_whole(rest[0]):
        centres = " --no-points" * bool(
            not has_edges and np.nanmin(sheet.preview[:, columns[0]]) == 0
        )
        found.append((f"{place} --counts {word(rest[0])}{centres}", "the counts of a histogram"))
    role = meant[errors[0]] if errors and meant[errors[0]] in ERRORS else "error"
    ending = f" --{role.replace('_', '-')} {word(errors[0])}" if errors else ""
    if errors or files > 1:
        value = (
            max([i for i in rest if i < errors[0] and meant.get(i) != names.SPREAD])
            if errors
            else rest[0]
        )
        what = "with their errors" if errors else "with one stream in each table"
        found.append((f"{place} --value {word(value)}{ending}", f"values of the function, {what}"))
        if has_edges:
            found.append(
                (
                    f"{place} --integral {word(value)}{ending}",
                    f"its integrals over the bins, {what}",
                )
            )
    return found
