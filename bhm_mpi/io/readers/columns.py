"""The roles that columns can have, and which of them go together."""

from collections.abc import Sequence
from dataclasses import dataclass

from bhm_mpi.data.histogram.axes import MAX_AXES
from bhm_mpi.errors import InputError, suggest

SKIP = "skip"
ROLES = {
    "x": "the positions; for raw samples up to 4 columns, as in --x phi,psi",
    "value": "the function at x or its mean in the bin; for raw samples, their values",
    "integral": "the function's integral over the bin",
    "counts": "the number of samples in the bin",
    "weight": "a chain's weights, with which the fit is a normalised density; or 'none'",
    "log_weight": "their natural logarithms",
    "bias": "a bias V in time, such as metad.rbias, or several to add up; with --kT, a row has "
    "the weight exp(V/kT)",
    "lower": "the left edges of the bins",
    "upper": "the right edges of the bins",
    "error": "the standard error",
    "variance": "its square",
    "relative_error": "the error divided by the value",
    "percent_error": "the same in percent",
}
ALIASES = {"left": "lower", "right": "upper"}
ERRORS = ("error", "variance", "relative_error", "percent_error")
QUANTITIES = ("value", "integral", "counts")
WEIGHTS = ("weight", "log_weight", "bias")
OF_TABLES = ("lower", "upper", *QUANTITIES, *ERRORS)
_BY_NUMBER = {
    "samples": (("x",), ("x", "value")),
    "table": (("x", "value", "error"), ("lower", "upper", "integral", "error")),
}


@dataclass(frozen=True)
class Columns:
    roles: tuple[str, ...]
    numbers: tuple[int, ...]  # of the column that has each role, from 0
    source: str  # how they were told
    names: tuple[str, ...] = ()  # of those columns, if the file has any

    @classmethod
    def in_order(cls, roles: Sequence[str], source: str, names: Sequence[str] = ()) -> "Columns":
        """From a role, or SKIP, for each column."""
        used = [i for i, role in enumerate(roles) if role != SKIP]
        return cls(
            tuple(roles[i] for i in used),
            tuple(used),
            source,
            tuple(names[i] for i in used if names),
        )

    @property
    def has_errors(self) -> bool:
        return any(role in ERRORS for role in self.roles)

    @property
    def can_be_samples(self) -> bool:
        others = [role for role in self.roles if role != "x"]
        return 1 <= self.roles.count("x") <= MAX_AXES and others in (
            [],
            ["value"],
            *([one] for one in WEIGHTS),
        )

    @property
    def can_be_table(self) -> bool:
        places = sorted(role for role in self.roles if role in ("x", "lower", "upper"))
        quantities, errors = (
            sum(role in kind for role in self.roles) for kind in (QUANTITIES, ERRORS)
        )
        is_placed = places in (["x"], ["lower"], ["upper"], ["lower", "upper"])
        return is_placed and quantities == 1 and errors <= 1 and not set(WEIGHTS) & set(self.roles)

    def checked(self) -> "Columns":
        if twice := [n + 1 for n in self.numbers if self.numbers.count(n) > 1]:
            raise InputError(f"column {twice[0]} is chosen for two roles")
        if not (self.can_be_samples or self.can_be_table):
            raise InputError(
                f"the columns must be one of these, not {', '.join(self.roles) or 'none'}. Raw "
                f"samples: up to {MAX_AXES} x, and a value, a weight or a bias. A table: x or "
                f"edges; one of {', '.join(QUANTITIES)}; and one of {', '.join(ERRORS)}"
            )
        return self

    def __str__(self) -> str:
        is_plain = self.numbers == tuple(range(len(self.roles)))
        labels = self.names or tuple("" if is_plain else str(n + 1) for n in self.numbers)
        pairs = list(zip(self.roles, labels, strict=True))
        if (count := self.roles.count("x")) > MAX_AXES:
            pairs = [("x", f"{count} of them"), *(pair for pair in pairs if pair[0] != "x")]
        listed = ", ".join(
            role + f" = {label}" * (label not in ("", role)) for role, label in pairs
        )
        return f"columns {listed} ({self.source})"


def listed_roles(columns: str | Sequence[str]) -> list[str]:
    """The words of --columns."""
    words = columns.replace(",", " ").split() if isinstance(columns, str) else map(str, columns)
    roles = [ALIASES.get(word.lower(), word.lower().replace("-", "_")) for word in words]
    for role in roles:
        if role not in (*ROLES, SKIP):
            raise InputError(f"unknown column '{role}': {suggest(role, (*ROLES, SKIP))}")
    return roles


def by_number(width: int, kind: str | None) -> tuple[str, ...] | None:
    """The usual layout of so many columns."""
    layouts = _BY_NUMBER[kind] if kind else (*_BY_NUMBER["samples"], *_BY_NUMBER["table"])
    return next((layout for layout in layouts if len(layout) == width), None)
