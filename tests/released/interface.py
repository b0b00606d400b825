"""The public names, keywords, flags and settings, as a set of words."""

import inspect
import re

import bhm_mpi as bhm
from bhm_mpi.run.runner.settings import _TABLES

COMMANDS = ("run", "fit", "status", "study", "plot", "export", "init")


def keywords(name, thing):
    yield name
    if inspect.isroutine(thing) or inspect.isfunction(getattr(thing, "__init__", None)):
        yield from (f"{name}({keyword})" for keyword in inspect.signature(thing).parameters)


def interface(help_of):
    for name in set(bhm.__all__) - {"__version__"}:
        thing = getattr(bhm, name)
        yield from [name] if thing is bhm.Fit else keywords(name, thing)  # only `fit` makes a Fit
        if inspect.isclass(thing) and not issubclass(thing, Exception):
            for member in dir(thing):
                if not member.startswith("_"):
                    yield from keywords(f"{name}.{member}", getattr(thing, member))
    for command in COMMANDS:
        flags = re.findall(r"(?<![\w-])--?[a-z][\w-]*", help_of(command).partition("examples:")[0])
        yield from (f"{command} {flag}" for flag in flags)
    for table, keys in _TABLES.items():
        yield from (f"{table}.{key}" for key in keys)
