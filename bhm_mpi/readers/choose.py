"""Which column is what: by the user's choice, by the header, or else by their number.

A guess never overrides or ignores what a file says. What is not sure is refused.
"""

import numpy as np

from bhm_mpi.errors import InputError
from bhm_mpi.readers import names
from bhm_mpi.readers.advice import choices_for, variables_of
from bhm_mpi.readers.columns import ERRORS, Columns, by_number, listed_roles
from bhm_mpi.readers.headed_table import table_in
from bhm_mpi.readers.request import Request
from bhm_mpi.readers.sheet import Sheet

_WEIGHTS = {
    "weight": "weight",
    "weights": "weight",
    "w": "weight",
    "sign": "value",
    "signs": "value",
}


def columns_of(sheet: Sheet, request: Request) -> Columns:
    if request.columns is not None:
        roles = listed_roles(request.columns)
        if len(roles) != sheet.width:
            raise InputError(
                f"it has {sheet.width} columns, not {len(roles)}: with --x, --value and "
                "--error, the others need no 'skip'"
            )
        return Columns.in_order(roles, "as given").checked()
    if request.chosen:
        return _chosen(sheet, request).checked()
    header = sheet.header
    found = _from_header(sheet) if header else None
    if found is None and (header is None or _is_only_a_comment(sheet)):
        found = _by_number(sheet, request)
    if found is None:
        cause = (
            f"{header.place} does not tell what the columns are"
            if header
            else f"{sheet.width} columns like these make no known format"
        )
        if header and header.line:
            place = f"{sheet.name}, line {header.place.split()[-1]}"
            cause = cause.replace(header.place, f"{place}: the header '{header.line.strip()[:80]}'")
        sheet.refuse(cause, choices_for(sheet, len(request.files)), request.files)
    return found


def _chosen(sheet: Sheet, request: Request) -> Columns:
    """What the user has left open comes from the header, if that can tell."""
    given = {}
    for role, choices in request.chosen.items():
        for choice in choices:
            if (role, choice) != ("weight", "none"):
                if (number := sheet.number_of(choice)) in given:
                    raise InputError(f"column {number + 1} is chosen for two roles")
                given[number] = role
    own = Columns(tuple(given.values()), tuple(given), "as chosen")
    is_whole = own.can_be_table and (own.has_errors or "counts" in own.roles)
    if (
        not is_whole
        and sheet.header
        and not _is_a_chain(sheet)
        and (table := table_in(sheet, given, "as chosen, or as named"))
    ):
        return table
    if not {"x", "lower", "upper"} & set(own.roles) and 0 not in given and sheet.is_in_order(0):
        given = {0: "x"} | given
    if "weight" not in request.chosen:
        given |= _weights_beside(sheet, given)
    labels = tuple(sheet.names[i] for i in given if sheet.names)
    return Columns(tuple(given.values()), tuple(given), "as chosen", labels)


def _weights_beside(sheet: Sheet, given: dict[int, str]) -> dict[int, str]:
    """The column of weights or signs. A program's format fixes it; only other files may name it."""
    if sheet.header and sheet.header.subject == "weight" and 0 not in given:
        if set(given.values()) != {"x"}:
            raise InputError(
                "the rows of this chain have weights, which only a density can take. To ignore "
                "them, say --weight none"
            )
        return {0: "weight"}
    if set(given.values()) != {"x"} or (sheet.header and sheet.header.subject):
        return {}
    words = enumerate(map(names.plain, sheet.names))
    found = {i: word for i, word in words if word in _WEIGHTS and i not in given}
    return {i: _WEIGHTS[word] for i, word in found.items() if word != "w" or len(found) == 1}


def _from_header(sheet: Sheet) -> Columns | None:
    assert sheet.header
    is_series, source = sheet.header.subject is not None, f"from {sheet.header.place}"
    if not is_series and (table := table_in(sheet, {}, source)):
        return table
    variables, meanings = variables_of(sheet), list(map(names.meaning, sheet.names))
    rest = [i for i in sheet.numeric if not (meanings[i] == names.INDEX and sheet.is_in_order(i))]
    roles: dict[int, str] | None = None
    if is_series:
        weight = {0: "weight"} if sheet.header.subject == "weight" else {}
        roles = {variables[0]: "x"} | weight if len(variables) == 1 else None
    elif len(rest) == 1:
        roles = {rest[0]: "x"} if meanings[rest[0]] not in ("counts", *ERRORS) else None
    elif len(rest) == 2:
        roles = _x_and_value(sheet, *rest) or _x_and_value(sheet, *rest[::-1])
    if roles is None:
        return None
    return Columns(
        tuple(roles.values()), tuple(roles), source, tuple(sheet.names[i] for i in roles)
    )


def _x_and_value(sheet: Sheet, x: int, value: int) -> dict[int, str] | None:
    """Not if the second may be another variable, as y may."""
    (of_x, of_value) = (names.meaning(sheet.names[i]) for i in (x, value))
    word = names.plain(sheet.names[value])
    if sheet.is_in_order(x):
        is_sure = of_x in ("x", "") and of_value == "value"
        is_sure |= names.plain(sheet.names[x]) in ("tau", "τ") and not of_value
    else:
        is_sure = of_x == "x" and of_value == "value" and word != "y"
        is_sure |= of_x in ("", "value") and word in (*_WEIGHTS, "value", "values")
    return {x: "x", value: "value"} if is_sure else None


def _is_a_chain(sheet: Sheet) -> bool:
    return bool(sheet.header and sheet.header.subject in ("weight", "draw"))


def _is_only_a_comment(sheet: Sheet) -> bool:
    """As many words as columns may be chance, if none is a name and the numbers speak clearly."""
    if not (sheet.header and sheet.header.is_comment) or any(map(names.meaning, sheet.names)):
        return False
    last = sheet.preview[:, -1]
    if sheet.width <= 2:
        return sheet.width == 1 or bool((np.abs(last) == 1).all())
    with np.errstate(all="ignore"):
        scatter = (
            np.median(np.abs(np.diff(sheet.preview[:, -2], 4)) / np.sqrt(70) / last[2:-2])
            if last.size > 12
            else 0
        )
    return sheet.width == 3 and sheet.is_in_order(0) and bool(0.6 < scatter / 0.6745 < 1.6)


def _by_number(sheet: Sheet, request: Request) -> Columns | None:
    used = sheet.numeric if len(sheet.preview) > 3 else list(range(sheet.width))
    layout = by_number(len(used), request.format)
    if len(used) == 3 and request.format != "samples" and sheet.are_edges(*used[:2]):
        # A line f = x + width with its errors would look the same, but is far less likely.
        layout = ("lower", "upper", "counts") if sheet.is_whole(used[2]) else None
    if len(used) == 2 and request.format == "table":
        layout = ("x", "value")
    if layout is None or (
        len(used) > 2 and len(sheet.preview) > 20 and not sheet.is_in_order(used[0])
    ):
        return None
    if len(used) == 4 and len(sheet.preview) > 8 and not sheet.are_edges(*used[:2]):
        return None
    return Columns(layout, tuple(used), "by their number")
