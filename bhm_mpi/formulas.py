"""Formulas from a config. They are parsed and worked out here, and never run as Python."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from bhm_mpi.errors import InputError, located, suggest

Lookup = Callable[[str], np.ndarray]  # of a name: [*entry, draw]
_LONGEST = 1000  # characters
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)*")
_OPERATORS = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.USub: np.negative, ast.UAdd: np.positive,
}  # fmt: skip
_ANGLES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    **{
        name: getattr(np, name) for name in ("exp", "log", "log2", "log10", "sqrt", "abs", *_ANGLES)
    },
    **{start + name: getattr(np, "arc" + name) for name in _ANGLES for start in ("a", "arc")},
    "sum": lambda a: a.reshape(-1, a.shape[-1]).sum(axis=0),
    "mean": lambda a: a.reshape(-1, a.shape[-1]).mean(axis=0),
    "min": lambda *each: reduce(np.minimum, each),
    "max": lambda *each: reduce(np.maximum, each),
}
_ALLOWED = "numbers, names, + - * / **, functions such as log, an index such as G[1], and var(NAME)"


@dataclass(frozen=True)
class Formula:
    text: str

    def __post_init__(self) -> None:
        if not isinstance(self.text, str) or len(self.text) > _LONGEST:
            raise InputError(
                f"a formula must be a text of up to {_LONGEST} characters, not {self.text!r:.60}"
            )
        self._walk(self._parsed[0], None, None)

    @cached_property
    def _parsed(self) -> tuple[ast.expr, list[str]]:
        """Names become _0, _1, …, since Python would stumble over `lambda` or `phase.re`."""
        names = list(dict.fromkeys(_NAME.findall(self.text)))
        plain = _NAME.sub(lambda found: f"_{names.index(found[0])}", " ".join(self.text.split()))
        try:
            return ast.parse(plain, mode="eval").body, names
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal("it cannot be read") from None

    @property
    def names(self) -> list[str]:
        """All names in it, those of functions and parameters too."""
        return self._parsed[1]

    @np.errstate(all="ignore")
    def __call__(self, value_of: Lookup, variance_of: Lookup) -> np.ndarray:
        """All arrays have the draws on their last axis, which has the length 1 for a constant."""
        try:
            return self._walk(self._parsed[0], value_of, variance_of)
        except InputError:
            raise
        except (ValueError, IndexError) as error:
            raise InputError(f'"{self.text}": its arrays do not go together ({error})') from None

    def _walk(self, node: ast.expr, value_of: Lookup | None, variance_of: Lookup | None) -> Any:
        """Without the lookups, it only checks the form."""

        def inner(part: ast.expr) -> Any:
            return self._walk(part, value_of, variance_of)

        match node:
            case ast.Constant(value=int() | float() as number):
                return np.array([float(min(number, 1e308))])
            case ast.Name():
                return value_of(self._name(node)) if value_of else np.ones(1)
            case ast.UnaryOp() if type(node.op) in _OPERATORS:
                return _OPERATORS[type(node.op)](inner(node.operand))
            case ast.BinOp(op=ast.BitXor()):
                raise self._refusal("write a power with **, not ^")
            case ast.BinOp() if type(node.op) in _OPERATORS:
                both = inner(node.left), inner(node.right)
                return _OPERATORS[type(node.op)](*both) if value_of else np.ones(1)
            case ast.Subscript():
                array = inner(node.value)
                indices = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
                places = [self._index(one, inner) for one in indices]
                return array[*places, ..., :] if value_of else array
            case ast.Call(func=ast.Name() as function, keywords=[]):
                name, arguments = self._name(function), node.args
                if name != "var" and name not in _FUNCTIONS:
                    hint = suggest(name, ["var", *_FUNCTIONS])
                    raise InputError(f'"{self.text}": there is no function {name}: {hint}')
                if not arguments or (len(arguments) > 1) != (name in ("min", "max")):
                    many = "two or more arguments" if name in ("min", "max") else "one argument"
                    raise self._refusal(f"{name} takes {many}")
                if name != "var":
                    each = list(map(inner, arguments))
                    return _FUNCTIONS[name](*each) if value_of else np.ones(1)
                if not isinstance(arguments[0], ast.Name):
                    raise self._refusal("var takes the name of an average")
                return variance_of(self._name(arguments[0])) if variance_of else np.ones(1)
        raise self._refusal("it has something else")

    def _index(self, node: ast.expr | None, inner: Callable[[ast.expr], Any]) -> Any:
        if node is None:
            return None
        if isinstance(node, ast.Slice):
            return slice(*(self._index(end, inner) for end in (node.lower, node.upper, node.step)))
        if (place := inner(node)).size > 1 or not place.item().is_integer():
            raise self._refusal("an index must be a whole number")
        return int(place.item())

    def _name(self, node: ast.Name) -> str:
        return self._parsed[1][int(node.id[1:])]

    def _refusal(self, cause: str) -> InputError:
        return InputError(f'"{self.text}": {cause}. A formula may have {_ALLOWED}')


def is_name(text: str) -> bool:
    """Whether a formula can refer to it."""
    return bool(_NAME.fullmatch(text))


def constant(name: str, parameters: dict[str, Any], others: list[str]) -> np.ndarray:
    """A parameter as a formula has it. `others` are the names that it might have been."""
    known = {"pi": np.pi} | parameters
    if name not in known:
        raise InputError(f"there is no '{name}': {suggest(name, [*others, *parameters])}")
    if not isinstance(known[name], int | float | np.ndarray):
        raise InputError(f"the parameter '{name}' is {known[name]!r}, and not a number")
    return np.asarray(known[name], float)[..., None]


def coupling_of(text: str, parameters: dict[str, Any]) -> Any:
    """The c of a state's weight exp(−c·energy). A parameter may be an array, and then c is one."""

    def value_of(name: str) -> np.ndarray:
        return constant(name, parameters, [])

    with located("reweight.coupling"):
        if not np.isfinite(found := Formula(text)(value_of, _no_variance)[..., 0]).all():
            raise InputError(f'"{text}" is not finite for all values of its parameters')
    return found[()]


def _no_variance(name: str) -> np.ndarray:
    raise InputError("it may only have parameters and numbers")
