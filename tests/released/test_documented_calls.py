"""Every public name, keyword, flag and setting of a release is still there. See interface.txt."""

import inspect
import re
import sys
from pathlib import Path

from support.jobs import Job

import bhm_mpi as bhm
from bhm_mpi.run.runner.settings import _TABLES

COMMANDS = ("run", "fit", "status", "study", "plot", "export", "init", "averages")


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


def test_every_name_keyword_flag_and_setting_is_still_there(cli):
    released = set(Path(__file__).with_name("interface.txt").read_text().splitlines())
    present = set(interface(lambda command: cli(command, "--help").out))
    assert released - present == set()


def test_a_program_that_uses_them_still_runs():
    Job(sys.executable, Path(__file__).with_name("program.py")).finish().expect(0)
