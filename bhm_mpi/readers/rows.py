"""Reading a sheet as raw samples, as a table, or as one stream in each row."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bhm_mpi.errors import InputError
from bhm_mpi.histogram.ensemble import Ensemble
from bhm_mpi.raw.series import Variable
from bhm_mpi.readers import chains, names
from bhm_mpi.readers.advice import choices_for
from bhm_mpi.readers.blocks import all_rows
from bhm_mpi.readers.choose import columns_of
from bhm_mpi.readers.columns import Columns
from bhm_mpi.readers.request import OF_RAW_SAMPLES, Input, Request
from bhm_mpi.readers.samples import Spool
from bhm_mpi.readers.sheet import Sheet
from bhm_mpi.readers.slices import read_slices
from bhm_mpi.readers.table import read_table

_BIAS = re.compile(r".*\.r?bias|log_?w(?:eights?)?|lnw", re.I)


def read_sheet(sheet: Sheet, request: Request, spool: Spool) -> Input:
    if request.format == "slices":
        request.allow_only("rows of streams", "format", "range", "points")
        return read_slices(sheet, request)
    sheet = sheet.with_combinations(request.chosen.get("x", ()))
    columns = columns_of(sheet, request)
    is_table = _is_table(sheet, columns, request)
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
    time = (0,) * bool(sheet.header and sheet.header.subject == "time")
    series, replaced = spool.series(sheet.blocks((*columns.numbers, *time)), columns, variables)
    note = f", {columns}" + f", less {replaced:,} rows that a restart wrote again" * bool(replaced)
    if request.kT is not None:
        series = replace(series, ensemble=Ensemble(is_reweighted=True, temperatures=(request.kT,)))
    return Input(
        series,
        note + _about_bounds(variables),
        list(_doubts(sheet, columns, request)),
    )


def _about_bounds(variables: tuple[Variable, ...]) -> str:
    return "".join(
        f", {one.name} {'periodic' if one.is_periodic else 'bounded'} on [{one.lower:g}, "
        f"{one.upper:g}] by its file"
        for one in variables
        if np.isfinite([one.lower, one.upper]).any()
    )


def _doubts(sheet: Sheet, columns: Columns, request: Request) -> Iterator[str]:
    """Warnings that the density of these rows may not be the one that is wanted."""
    unused = [name for name in sheet.names if _BIAS.fullmatch(name) and name not in columns.names]
    is_open = "weight" not in request.chosen and request.columns is None
    named = dict(zip(columns.roles, columns.names, strict=False))
    if _BIAS.fullmatch(name := named.get("weight", "")):
        flags = f"--bias {name} --kT " + ("E" if name.lower().endswith("bias") else "1")
        yield (
            f"{sheet.name}: {name} is taken for the weight itself, but its name says that it is "
            f"the logarithm of one, or an energy. If so the fit is wrong: say {flags}"
        )
    label, _, component = named.get("bias", "").rpartition(".")
    is_metadynamics = f"{label}.rbias" in sheet.names or re.match(
        r"(?!.*opes).*(meta|mtd)", label, re.I
    )
    if component == "bias" and is_metadynamics:
        yield (
            f"{sheet.name}: {label}.bias grows with time, so the last rows get too much weight. "
            f"Metadynamics needs the bias less its offset c(t): {label}.rbias, from CALC_RCT"
        )
    if unused and not {"weight", "bias"} & set(columns.roles) and is_open:
        yield (
            f"{sheet.name} has the column {unused[0]}, so the fit is the density of a biased run. "
            "Choose the bias with --bias and --kT, or weights with --weight; or say --weight none"
        )
    if is_open and ("weight", "w") in zip(
        columns.roles, map(str.lower, columns.names), strict=False
    ):
        yield (
            f"{sheet.name}: the column w is taken for weights. Say --weight w if it is, and "
            "--weight none if it is a parameter"
        )
    if abs((temperature := chains.temperature(sheet.names, sheet.preview)) - 1) > 0.01:
        yield (
            f"{sheet.name} was sampled at the temperature {temperature:.3g}, so its density is "
            "wider than the posterior. Reweight it first, as Cobaya's reset_temperature does"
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
    sheet.refuse(cause, choices, request.files)
