"""Which column is what: by the user's choice, by the header, or else by their number.

A guess never overrides or ignores what a file says. What is not sure is refused.
"""

from collections.abc import Collection

import numpy as np

from bhm_mpi.errors import InputError
from bhm_mpi.io.readers import names
from bhm_mpi.io.readers.advice import choices_for, variables_of
from bhm_mpi.io.readers.columns import ERRORS, ROLES, WEIGHTS, Columns, by_number, listed_roles
from bhm_mpi.io.readers.headed_table import table_in
from bhm_mpi.io.readers.request import Request
from bhm_mpi.io.readers.sheet import Sheet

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
    if request.wants_all:
        return _all_variables(sheet, request)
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
        sheet.refuse(cause, choices_for(sheet, len(request.files) or 1), request)
    return found


def _given(sheet: Sheet, request: Request) -> dict[int, str]:
    """The role of each column that the user has chosen."""
    given: dict[int, str] = {}
    for role, choices in request.chosen.items():
        for choice in choices:
            if (role, choice) != ("weight", "none"):
                if (number := sheet.number_of(choice)) in given:
                    raise InputError(f"column {number + 1} is chosen for two roles")
                given[number] = role
    return given


def _chosen(sheet: Sheet, request: Request) -> Columns:
    """What the user has left open comes from the header, if that can tell."""
    given = _given(sheet, request)
    own = Columns(tuple(given.values()), tuple(given), "as chosen")
    is_whole = own.can_be_table and (own.has_errors or "counts" in own.roles)
    if (
        not is_whole
        and sheet.header
        and not _is_a_chain(sheet)
        and (table := table_in(sheet, given, "as chosen, or as named"))
    ):
        return table
    if not {"x", "lower", "upper"} & set(own.roles):
        variables = [
            i
            for i in variables_of(sheet)
            if i not in given and not (sheet.names and names.is_bias(sheet.names[i]))
        ]
        if set(own.roles) <= set(WEIGHTS) and len(variables) != 1:
            sheet.refuse("x is not chosen", choices_for(sheet, len(request.files)), request)
        if set(own.roles) <= set(WEIGHTS):
            given = {variables[0]: "x"} | given
        elif 0 not in given and sheet.is_in_order(0):
            given = {0: "x"} | given
    return _with_weights(sheet, given, request)


def _all_variables(sheet: Sheet, request: Request) -> Columns:
    """Those that are chosen, or else all; as many as they are."""
    given = _given(sheet, request)
    if "x" not in given.values():
        is_timed = sheet.time_column == 0 or (
            request.is_window and sheet.width > 1 + (sheet.chain_column is not None)
        )
        given = {
            i: "x" for i in variables_of(sheet, True) if i not in given and i >= is_timed
        } | given
    if "x" not in given.values():
        raise InputError(f"no column is a series of samples. {sheet.listing}")
    # Signs are no weights here: the average with them is a ratio, for `derive`.
    return _with_weights(sheet, given, request, WEIGHTS)


def _with_weights(
    sheet: Sheet, given: dict[int, str], request: Request, roles: Collection[str] = ROLES
) -> Columns:
    if "weight" not in request.chosen and not request.is_window:
        given |= {i: role for i, role in _weights_beside(sheet, given).items() if role in roles}
    labels = tuple(sheet.names[i] for i in given if sheet.names)
    unasked = [role for role in dict.fromkeys(given.values()) if role not in request.chosen]
    source = f"{' and '.join(unasked)} by the file" if unasked else "as chosen"
    return Columns(tuple(given.values()), tuple(given), source, labels)


def _weights_beside(sheet: Sheet, given: dict[int, str]) -> dict[int, str]:
    """The column of weights or signs. A program's format fixes it; only other files may name it."""
    if sheet.header and sheet.header.subject == "weight" and 0 not in given:
        if set(given.values()) != {"x"}:
            raise InputError(
                "the rows of this chain have weights, which only a density can take. To ignore "
                "them, say --weight none"
            )
        return {0: "weight"}
    if set(given.values()) != {"x"} or (
        sheet.header and sheet.header.subject not in (None, "rows")
    ):
        return {}
    words = enumerate(map(names.plain, sheet.names))
    found = {i: word for i, word in words if word in _WEIGHTS and i not in given}
    roles = {i: _WEIGHTS[word] for i, word in found.items() if word != "w" or len(found) == 1}
    logarithms = [
        i for i, one in enumerate(sheet.names) if names.is_log_weight(one) and i not in given
    ]
    return (
        roles
        if roles and list(found.values()) != ["w"]
        else dict.fromkeys(logarithms[:1], "log_weight") or roles
    )


def _from_header(sheet: Sheet) -> Columns | None:
    assert sheet.header
    is_series, source = sheet.header.subject is not None, f"from {sheet.header.place}"
    if not is_series and (table := table_in(sheet, {}, source)):
        return table
    variables, meanings = variables_of(sheet), list(map(names.meaning, sheet.names))
    rest = [i for i in sheet.numeric if not (meanings[i] == names.INDEX and sheet.is_in_order(i))]
    is_series |= sheet.chain_column is not None or any(map(names.is_log_weight, sheet.names))
    roles: dict[int, str] | None = None
    if is_series:
        if len(variables) == 1:
            roles = {variables[0]: "x"} | _weights_beside(sheet, {variables[0]: "x"})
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
    return bool(sheet.header and sheet.header.subject in ("weight", "draw", "rows"))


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
