"""Warnings that a file has something that may change the weights of its rows, and was not used."""

import re
from collections.abc import Iterator

from bhm_mpi.io.readers import chains, names
from bhm_mpi.io.readers.columns import WEIGHTS, Columns
from bhm_mpi.io.readers.program_headers import Header
from bhm_mpi.io.readers.request import Request
from bhm_mpi.io.readers.sheet import Sheet
from bhm_mpi.io.readers.text import Text

_WEIGHT = re.compile(r"(.*[_. ])?(weights?|wt|multiplicity)|signs?", re.I)


def weight_doubts(sheet: Sheet, columns: Columns, request: Request) -> Iterator[str]:
    named = dict(zip(columns.roles, columns.names, strict=False))
    yield from _about_used(sheet, named)
    if "weight" not in request.chosen and request.columns is None:
        yield from _about_unused(sheet, columns, named, request.is_window)
    temperature = chains.temperature(sheet.names, sheet.preview) * (
        sheet.header.temperature if sheet.header else 1
    )
    if abs(temperature - 1) > 0.01:
        yield (
            f"{sheet.name} was sampled at the temperature {temperature:.3g}, so its density is "
            "wider than the posterior. Reweight it first, as getdist's cool and Cobaya's "
            "reset_temperature do"
        )


def header_doubts(text: Text, header: Header | None, request: Request) -> Iterator[str]:
    """About a row above the numbers that is not the header, and yet names weights."""
    if request.columns is not None or set(WEIGHTS) & set(request.chosen):
        return
    for number, line, is_comment in text.above:
        cells = [cell.strip(' "') for cell in line.strip().split(text.dialect.separator)]
        odd = [
            one for one in cells if _is_weight(one) and one not in (header.names if header else ())
        ]
        if odd and len(cells) > 1 and (not is_comment or len(cells) == text.width > 2):
            yield (
                f"{text.name} has '{odd[0]}' on line {number}, which may weight its rows and is "
                "not used. Choose that column by its number with --weight, or say --weight none"
            )
            return


def _is_weight(name: str) -> bool:
    return names.is_log_weight(name) or _WEIGHT.fullmatch(name) is not None


def _about_used(sheet: Sheet, named: dict[str, str]) -> Iterator[str]:
    if names.is_bias(name := named.get("weight", "")) or names.is_log_weight(name):
        flags = f"--bias {name} --kT E" if names.is_bias(name) else f"--log-weight {name}"
        yield (
            f"{sheet.name}: {name} is taken for the weight itself, but its name says that it is "
            f"the logarithm of one, or an energy. If so the fit is wrong: say {flags}"
        )
    for label, _, component in (one.rpartition(".") for one in named.get("bias", "").split(" + ")):
        is_metadynamics = f"{label}.rbias" in sheet.names or re.match(
            r"(?!.*opes).*(meta|mtd)", label, re.I
        )
        if component == "bias" and is_metadynamics:
            yield (
                f"{sheet.name}: {label}.bias grows with time, so the last rows get too much "
                f"weight. Metadynamics needs the bias less its offset c(t): {label}.rbias, from "
                "CALC_RCT"
            )


def _about_unused(
    sheet: Sheet, columns: Columns, named: dict[str, str], is_window: bool
) -> Iterator[str]:
    used = [part for name in columns.names for part in name.split(" + ")]
    labels = {
        name.rpartition(".")[0]
        for name in used
        if names.is_bias(name) and name in named.get("bias", "")
    }
    biases = [
        name
        for name in sheet.names
        if names.is_bias(name) and " + " not in name and name.rpartition(".")[0] not in labels
    ]
    others = [
        name
        for name in sheet.names
        if (
            name not in used
            or (name.lower() in ("sign", "signs") and "value" not in named and len(used) > 1)
        )
        and _is_weight(name)
    ]
    is_weighted = bool(set(WEIGHTS) & set(columns.roles))
    if is_window and len({name.rpartition(".")[0] for name in biases}) > 1:
        yield (
            f"{sheet.name} has the biases {', '.join(biases)}, and only the spring is taken off. "
            "If the others, such as walls, are part of the system, say --weight none"
        )
    elif biases and "bias" in named:
        yield (
            f"{sheet.name} has the column {biases[0]} too, and that bias is left in. To take it "
            f"off, say --bias {','.join([*named['bias'].split(' + '), biases[0]])}; if it is part "
            "of the system, say --weight none"
        )
    elif biases and not (is_weighted or is_window) and set(biases) - set(used):
        yield (
            f"{sheet.name} has the column {biases[0]}, so the fit is the density of a biased run. "
            "Choose the bias with --bias and --kT, or weights with --weight; or say --weight none"
        )
    elif unused := others or biases * ("weight" in named):
        yield (
            f"{sheet.name} has the column {unused[0]}, which may weight its rows and is not used. "
            "Choose the weights with --weight or --log-weight, and signs with --value; or say "
            "--weight none"
        )
    if named.get("weight", "").lower() == "w":
        yield (
            f"{sheet.name}: the column w is taken for weights. Say --weight w if it is, and "
            "--weight none if it is a parameter"
        )
