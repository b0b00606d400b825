"""Telling a table's columns from their names, where those leave no doubt."""

from collections.abc import Mapping

from bhm_mpi.io.readers import names
from bhm_mpi.io.readers.columns import ERRORS, QUANTITIES, SKIP, Columns
from bhm_mpi.io.readers.names import INDEX, SPREAD, UNKNOWN
from bhm_mpi.io.readers.sheet import Sheet

_PLACES = ("x", "lower", "upper")


def table_in(sheet: Sheet, given: Mapping[int, str], source: str) -> Columns | None:
    """One with errors, counts or edges. `given` are the roles that the user has chosen."""
    roles = _Roles(sheet, given)
    roles.settle_errors()
    roles.settle_counts()
    roles.name_the_rest()
    each = (roles.of.get(i, SKIP) for i in range(sheet.width))
    table = Columns.in_order(
        [SKIP if r in (UNKNOWN, INDEX) else r for r in each], source, sheet.names
    )
    is_table = SPREAD not in table.roles and table.can_be_table and not table.can_be_samples
    return table if is_table and roles.are_sure() else None


class _Roles:
    def __init__(self, sheet: Sheet, given: Mapping[int, str]) -> None:
        self._sheet, self._given = sheet, given
        self._words = list(map(names.plain, sheet.names))
        self.of = {i: names.meaning(sheet.names[i], ["", *sheet.names][i]) for i in sheet.numeric}
        for rivals in (_PLACES, QUANTITIES, (*ERRORS, SPREAD)):
            if set(rivals) & set(given.values()):
                self._turn(
                    ("x",) if rivals == _PLACES and "x" not in given.values() else rivals, SKIP
                )
        self.of |= given
        for i in self._having(UNKNOWN):  # as G_err, G
            is_named = "err" in self._words[i] and self.of.get(i + 1) in QUANTITIES
            if is_named and names.meaning(sheet.names[i], sheet.names[i + 1]) == "error":
                self.of[i] = "error"

    def _having(self, *roles: str) -> list[int]:
        return [i for i, role in self.of.items() if role in roles]

    def _turn(self, roles: tuple[str, ...], into: str) -> None:
        self.of |= {i: into for i in self._having(*roles) if i not in self._given}

    def settle_errors(self) -> None:
        """Beside an error, `std` is the samples' and `sigma` a quantity. Beside counts, unsure."""
        if self._having(*ERRORS):
            self.of |= {
                i: UNKNOWN for i in self._having(SPREAD) if self._words[i] in ("sigma", "σ")
            }
            self._turn((SPREAD,), SKIP)
        elif not (self._having("value") and (self._having("counts") or "n" in self._words)):
            self._turn((SPREAD,), "error")

    def settle_counts(self) -> None:
        """They give way to a value that has an error; a mere density gives way to them."""
        values = self._having("value", "integral")
        if values and self._having("error", "relative_error", "percent_error"):
            self._turn(("counts",), SKIP)
        elif self._having("counts") and all(self._words[i] in ("density", "pdf") for i in values):
            self._turn(("value",), SKIP)

    def name_the_rest(self) -> None:
        """Beside a known error, a first column in order is x, and a single other one the value."""
        lower, upper = self._having("lower"), self._having("upper")
        if len(lower) == len(upper) == 1 and self._sheet.are_edges(lower[0], upper[0]):
            self._turn(("x",), SKIP)
        unknown = self._having(UNKNOWN)
        if not self._having(*_PLACES) and unknown and self._sheet.is_in_order(unknown[0]):
            is_edge = "edge" in self._words[unknown[0]]  # of which side?
            self.of[unknown.pop(0)] = UNKNOWN if is_edge else "x"
        if not self._having(*QUANTITIES) and len(unknown) == 1 and self._having("x"):
            self.of[unknown[0]] = "value" if self._having(*ERRORS) else UNKNOWN

    def are_sure(self) -> bool:
        (quantity,), errors = self._having(*QUANTITIES), self._having(*ERRORS)
        if self._given and not self._sheet.is_in_order(self._having(*_PLACES)[0]):
            return False  # then the user has chosen samples
        is_weight = (
            self._words[quantity] in ("w", "weight", "weights") and quantity not in self._given
        )
        if is_weight and not self._having("x"):
            return False  # a mean, or a sum over the bin?
        if not errors:  # an unknown column may be the error
            return not self._having(UNKNOWN) or self.of[quantity] == "counts"
        # An error belongs to the quantity before it, and not to another one further left.
        between = (i for i in self.of if min(errors[0], quantity) < i < max(errors[0], quantity))
        is_rival = (
            self.of[i] == UNKNOWN or names.meaning(self._sheet.names[i]) == "value" for i in between
        )
        return errors[0] in self._given or not any(is_rival)
