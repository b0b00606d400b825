"""What a file says about the weights of its rows, where that does not match how it is read.

If a flag can settle the question, the file is refused. Otherwise its results are not accepted.
"""

import re
from collections.abc import Iterator

from bhm_mpi.data.chains.burn_in import fixed_burn_in
from bhm_mpi.data.chains.series import Series
from bhm_mpi.errors import InputError, Objection
from bhm_mpi.io.readers import chains, names
from bhm_mpi.io.readers.columns import WEIGHTS, Columns
from bhm_mpi.io.readers.program_headers import Header
from bhm_mpi.io.readers.request import Request
from bhm_mpi.io.readers.sheet import Sheet
from bhm_mpi.io.readers.text import Text

WEIGHT_NAME = re.compile(r"(.*[_. ])?(weights?|wt|multiplicity)|signs?", re.I)
METADYNAMICS_LABEL = re.compile(r"(?!.*opes).*(meta|mtd)", re.I)
TEMPERATURE_TOLERANCE = 0.01  # The columns from which a temperature follows are rounded.
MAX_BIAS_GROWTH_KT = 1.0  # From the first quarter of the rows to the last.


def require_settled_weights(sheet: Sheet, columns: Columns, request: Request) -> None:
    """Refuse raw samples whose file suggests other weights than those that would be used."""
    name_of_role = dict(zip(columns.roles, columns.names, strict=False))
    _refuse_logarithm_as_weight(name_of_role.get("weight", ""))
    if "weight" in request.chosen or request.columns is not None:
        return
    _refuse_unused_bias(sheet, columns, name_of_role, request.is_window)
    _refuse_unused_weight(sheet, columns, name_of_role, request.wants_all)
    if name_of_role.get("weight", "").lower() == "w":
        raise InputError(
            "the column w may hold weights. Say --weight w if it does, and --weight none if it is "
            "a parameter"
        )


def refuse_weights_above_header(text: Text, header: Header | None, request: Request) -> None:
    """Refuse a row above the numbers that is not the header, and yet names weights."""
    if request.columns is not None or set(WEIGHTS) & set(request.chosen):
        return
    column_names = header.names if header else []
    for number, line, is_comment in text.above:
        cells = [cell.strip(' "') for cell in line.strip().split(text.dialect.separator)]
        weights = [cell for cell in cells if _is_weight(cell) and cell not in column_names]
        is_a_row = len(cells) == text.width > 2 if is_comment else len(cells) > 1
        if weights and is_a_row:
            raise InputError(
                f"it has '{weights[0]}' on line {number}, which may weight its rows. Choose that "
                "column by its number with --weight, or say --weight none"
            )


def _is_weight(name: str) -> bool:
    return names.is_log_weight(name) or WEIGHT_NAME.fullmatch(name) is not None


def _label_of(name: str) -> str:
    """Return the label of PLUMED's action, such as metad for metad.rbias."""
    label, _, _ = name.rpartition(".")
    return label


def _refuse_logarithm_as_weight(name: str) -> None:
    if names.is_bias(name) or names.is_log_weight(name):
        flags = f"--bias {name} --kT E" if names.is_bias(name) else f"--log-weight {name}"
        raise InputError(
            f"{name} is taken for the weight itself, but its name says that it is the logarithm of "
            f"one, or an energy. If so, say {flags}. If not, give the roles with --columns"
        )


def _refuse_unused_bias(
    sheet: Sheet, columns: Columns, name_of_role: dict[str, str], is_window: bool
) -> None:
    chosen = name_of_role["bias"].split(" + ") if "bias" in name_of_role else []
    chosen_labels = set(map(_label_of, chosen))
    biases = [name for name in sheet.names if names.is_bias(name) and " + " not in name]
    biases = [name for name in biases if _label_of(name) not in chosen_labels]
    if not biases:
        return
    if is_window:
        if len(set(map(_label_of, biases))) > 1:
            raise InputError(
                f"it has the biases {', '.join(biases)}, and only the spring can be taken off. If "
                "the others, such as walls, are part of the system, say --weight none"
            )
    elif chosen:
        raise InputError(
            f"it has the column {biases[0]} too. To take that bias off, say --bias "
            f"{','.join([*chosen, biases[0]])}; if it is part of the system, say --weight none"
        )
    elif "weight" in name_of_role:
        raise InputError(
            f"it has the column {biases[0]} beside its weights. Say --weight "
            f"{name_of_role['weight']} if they allow for that bias; if not, say --bias and --kT"
        )
    elif "log_weight" not in name_of_role and not _is_about_the_bias(columns):
        raise InputError(
            f"it has the column {biases[0]}, so its samples are those of a biased run. Choose the "
            "bias with --bias and --kT, or weights with --weight. For the biased run itself, say "
            "--weight none"
        )


def _is_about_the_bias(columns: Columns) -> bool:
    """Return whether nothing but biases is asked for, which only the biased run can mean."""
    return all(map(names.is_bias, columns.names))


def _refuse_unused_weight(
    sheet: Sheet, columns: Columns, name_of_role: dict[str, str], is_for_averages: bool
) -> None:
    used = [part for name in columns.names for part in name.split(" + ")]
    for name in filter(_is_weight, sheet.names):
        is_sign = name.lower() in ("sign", "signs")
        is_beside_others = is_sign and "value" not in name_of_role and len(used) > 1
        if name in used and not is_beside_others:
            continue
        advice = "Choose the weights with --weight or --log-weight, and signs with --value; or say"
        if is_sign and is_for_averages:
            advice = "The mean with signs is ⟨sign·x⟩/⟨sign⟩. For the columns as they are, say"
        raise InputError(
            f"it has the column {name}, which may weight its rows. {advice} --weight none"
        )


def weight_doubts(
    sheet: Sheet, columns: Columns, series: Series, request: Request
) -> Iterator[str]:
    """Yield the objections to weights that no flag can mend."""
    name_of_role = dict(zip(columns.roles, columns.names, strict=False))
    for name in name_of_role.get("bias", "").split(" + "):
        label = _label_of(name)
        is_metadynamics = f"{label}.rbias" in sheet.names or METADYNAMICS_LABEL.match(label)
        if name == f"{label}.bias" and is_metadynamics and _has_growing_bias(series, request):
            yield Objection(
                f"{sheet.name}: {label}.bias grows with time, so the last rows get too much "
                f"weight. Metadynamics needs the bias less its offset c(t): {label}.rbias, from "
                "CALC_RCT"
            )
    temperature = chains.temperature(sheet.names, sheet.preview)
    if sheet.header:
        temperature *= sheet.header.temperature
    if abs(temperature - 1) > TEMPERATURE_TOLERANCE:
        yield Objection(
            f"{sheet.name} was sampled at the temperature {temperature:.3g}, so its density is "
            "wider than the posterior. Reweight it first, as getdist's cool and Cobaya's "
            "reset_temperature do"
        )


def _has_growing_bias(series: Series, request: Request) -> bool:
    """Return whether the bias rises in the rows that are kept. A finished one does not."""
    discard = request.preparation.discard
    for chain in series.chains():
        dropped = 0 if isinstance(discard, str) else fixed_burn_in(chain.count, discard)
        _, bias = chain.without_first(dropped).preview()
        quarter = max(bias.size // 4, 1)
        growth = bias[-quarter:].mean() - bias[:quarter].mean()
        if growth > MAX_BIAS_GROWTH_KT * series.ensemble.kT:
            return True
    return False
