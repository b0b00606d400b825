"""`bhm-mpi fit fit.param`: standing in for the C++ program in a user's existing scripts."""

from pathlib import Path

from bhm_mpi.analysis.results.fit import Fit
from bhm_mpi.analysis.results.text import describe, describe_levels
from bhm_mpi.cli import exits, output
from bhm_mpi.data.histogram.histogram import axis_of
from bhm_mpi.errors import InputError, Json
from bhm_mpi.io.readers.cpp_parameters import Parameters
from bhm_mpi.io.storage import cpp_files
from bhm_mpi.io.storage.atomic import to_json


def data_files(parameters: Parameters, name: str, as_json: bool) -> list[str]:
    """The file that the parameters name, if any. Names that would destroy a file are refused."""
    named = [name, *filter(None, (parameters.data, parameters.spline, parameters.grid))]
    if len({Path(path).resolve() for path in named}) < len(named):
        raise InputError(f"{name}: Data, OutputName and GridOutput must be different files")
    if as_json and not parameters.spline:
        raise InputError(
            f"{name}: without an OutputName the spline is printed, so --json cannot be"
        )
    if parameters.data and not Path(parameters.data).exists():
        raise InputError(
            f"{name}: there is no Data file {parameters.data}; names are relative to the working "
            "directory"
        )
    return [parameters.data] if parameters.data else []


def deliver(fit: Fit, parameters: Parameters, summary: Json, as_json: bool) -> int:
    method = cpp_files.usual_method(fit)
    output.write_lines(cpp_files.spline_lines(fit, method), parameters.spline)
    if parameters.grid:
        x = axis_of(fit.histogram).even_points(parameters.grid_points)
        output.write_lines(cpp_files.grid_lines(fit, x), parameters.grid)
    if as_json:
        print(to_json(summary), end="", flush=True)
    elif parameters.verbose or parameters.print_fit_info:
        text = describe(fit, verbose=True) if parameters.verbose else describe_levels(fit)
        (print if parameters.spline else output.tell)(text)
    output.warn([*fit.warnings, *filter(None, [cpp_files.precision_warning(fit, method)])])
    if fit.consistent_with_zero and parameters.fail_on_zero_fit:
        return exits.ZERO
    return exits.NO_FIT if parameters.fail_on_bad_fit and not fit.accepted else exits.DONE
