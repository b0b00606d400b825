"""Reading a sheet as raw samples, as a table, or as one stream in each row."""

from dataclasses import replace

import numpy as np

from bhm_mpi.data.chains.series import Variable
from bhm_mpi.data.histogram.ensemble import Ensemble
from bhm_mpi.errors import InputError
from bhm_mpi.io.readers import names
from bhm_mpi.io.readers.advice import choices_for
from bhm_mpi.io.readers.blocks import all_rows
from bhm_mpi.io.readers.choose import columns_of
from bhm_mpi.io.readers.columns import Columns
from bhm_mpi.io.readers.doubts import require_settled_weights, weight_doubts
from bhm_mpi.io.readers.request import OF_RAW_SAMPLES, Input, Request
from bhm_mpi.io.readers.row_order import are_rows_sorted
from bhm_mpi.io.readers.samples import Spool
from bhm_mpi.io.readers.sheet import Sheet
from bhm_mpi.io.readers.slices import read_slices
from bhm_mpi.io.readers.table import read_table


def read_sheet(sheet: Sheet, request: Request, spool: Spool) -> Input:
    if request.format == "slices":
        request.allow_only("rows of streams", "format", "range", "points")
        return read_slices(sheet, request)
    sheet = sheet.with_combinations(request.chosen.get("x", ()))
    if len(biases := request.chosen.get("bias", ())) > 1:
        name = " + ".join(
            sheet.names[sheet.number_of(one)] if sheet.names else str(one) for one in biases
        )
        sheet = sheet.with_sum(name, [(1.0, one) for one in biases])
        request = replace(request, chosen={**request.chosen, "bias": [sheet.width]})
    columns = columns_of(sheet, request)
    is_table = not request.wants_all and _is_table(sheet, columns, request)
    if request.format not in (None, "table" if is_table else "samples"):
        raise InputError(f"the {columns} do not suit the format '{request.format}'")
    if is_table:
        request.allow_only("a table", "format", "columns", "chosen", "points")
        if not (columns.has_errors or "counts" in columns.roles or request.needs_no_errors):
            _refuse_bare_table(sheet, request)
        return Input(*read_table(all_rows(sheet.blocks(columns.numbers)), columns, request.points))
    request.allow_only("raw samples", "format", "columns", "chosen", "kT", *OF_RAW_SAMPLES)
    if ("bias" in columns.roles) != (request.kT is not None):
        raise InputError(
            "--bias and --kT go together: kT must be in the units of the bias, and is never guessed"
        )
    variables = tuple(
        sheet.variable(n)
        for n, role in zip(columns.numbers, columns.roles, strict=True)
        if role == "x"
    )
    require_settled_weights(sheet, columns, request)
    chain = None if sheet.chain_column in columns.numbers else sheet.chain_column
    order = sheet.time_column if chain is None else chain
    blocks = sheet.blocks((*columns.numbers, *([] if order is None else [order])))
    series, replaced = spool.series(blocks, columns, variables, chain is not None)
    note = f", {columns}" + f", less {replaced:,} rows that a restart wrote again" * bool(replaced)
    if series.starts:
        told = (
            "where the time begins anew" if chain is None else f"by the column {sheet.names[chain]}"
        )
        told = (sheet.header and sheet.header.chains) or told
        note += f", in {len(series.starts) + 1} chains ({told})"
    if request.kT is not None or "log_weight" in columns.roles:
        temperatures = () if request.kT is None else (request.kT,)
        series = replace(series, ensemble=Ensemble(is_reweighted=True, temperatures=temperatures))
    warnings = list(weight_doubts(sheet, columns, series, request))
    note += _about_bounds(variables)
    return Input(series, note, warnings, is_sorted=are_rows_sorted(sheet))


def _about_bounds(variables: tuple[Variable, ...]) -> str:
    return "".join(
        f", {one.name} {'periodic' if one.is_periodic else 'bounded'} on [{one.lower:g}, "
        f"{one.upper:g}] by its file"
        for one in variables
        if np.isfinite([one.lower, one.upper]).any()
    )


def _is_table(sheet: Sheet, columns: Columns, request: Request) -> bool:
    """x and value can be either. In order, and with other files beside them, they are a stream."""
    if not (columns.can_be_table and columns.can_be_samples):
        return columns.can_be_table
    x = columns.numbers[columns.roles.index("x")]
    if request.format or not sheet.is_in_order(x):
        return request.format == "table"
    steps = np.diff(sheet.preview[:, x])
    is_mesh = np.nanmin(sheet.preview[:, x]) == 0 or np.ptp(steps) < 0.2 * np.abs(steps).min()
    is_timed = bool(sheet.names) and names.counts_steps(sheet.names[x])
    is_stream = len(request.files) > 1 or request.columns is None or request.points
    if (
        request.needs_no_errors
        and is_stream
        and (is_mesh or request.points)
        and (request.chosen or not is_timed)
    ):
        return True
    if request.columns is None and len(sheet.preview) > 8:
        _refuse_bare_table(sheet, request)
    return False


def _refuse_bare_table(sheet: Sheet, request: Request) -> None:
    cause = (
        "x is in order, but the table has no errors. It can only be fitted with others that are "
        "its independent streams; unless it is a series of samples in time, or counts"
    )
    choices = choices_for(sheet, len(request.files))
    if request.chosen:
        cause += ". If they are sorted samples with their values, say --format samples"
    sheet.refuse(cause, choices, request)
