"""Our own results, checkpoints and run folders, as the data of another fit."""

from dataclasses import asdict, replace
from pathlib import Path

from bhm_mpi.analysis.flow import fit_together
from bhm_mpi.analysis.result import Fit
from bhm_mpi.errors import InputError
from bhm_mpi.formats import checkpoint, hdf5
from bhm_mpi.formats.request import Input
from bhm_mpi.formats.result import load
from bhm_mpi.parallel.team import Team
from bhm_mpi.spline.options import FitOptions


def read_folder(folder: Path) -> Input:
    """A checkpoint has the streams, so it goes before a result."""
    damage = None
    for path in (folder / checkpoint.NAME, folder / checkpoint.PREVIOUS):
        if path.exists():
            try:
                found = read_checkpoint(path)
            except InputError as error:
                damage = damage or error
                continue
            if damage:
                return replace(found, warnings=[f"{damage}; using the earlier {path.name}"])
            return found
    if damage:
        raise damage
    if not (folder / "result.h5").exists():
        raise InputError(f"{folder}: the folder has no {checkpoint.NAME} and no result.h5")
    return read_result(folder / "result.h5")


def read_checkpoint(path: Path) -> Input:
    header = checkpoint.read_header(path, with_history=False)
    streams, _ = checkpoint.read_streams(path, header.axis, range(header.streams))
    settings = header.settings
    done, asked = header.samples, settings["run"]["samples"]
    note = f"checkpoint with {len(streams)} streams, seed {settings['run']['seed']}"
    note += f", at {done:,} of {asked:,} samples" * (done < asked)
    return Input(streams, note, [], [settings["run"]["seed"]], settings, settings["fit"])


def latest_fit(path: Path) -> Fit:
    """The result in a file or folder; where there is only a checkpoint, the fit of that."""
    if path.is_dir() and not (path / "result.h5").exists():
        path = path / checkpoint.NAME
        if not path.exists():
            raise InputError(f"{path.parent} has no fit yet: a run writes one with each checkpoint")
    if path.is_dir() or hdf5.kind_at(path) != "checkpoint":
        return load(path)
    header = checkpoint.read_header(path)
    streams, _ = checkpoint.read_streams(path, header.axis, range(header.streams))
    fit = fit_together(Team(), streams, FitOptions.of(header.settings["fit"]), header.history)
    return replace(fit, _rounds=tuple(header.rounds))


def read_result(path: Path) -> Input:
    fit = load(path)
    warnings = []
    if fit.streams.bin_errors == "streams":
        warnings.append(
            f"{path} has only the merged histogram of correlated samples: "
            "give the run's folder, whose checkpoint has the streams"
        )
    options = asdict(fit.options)
    del options["bin_errors"]
    origin = fit._origin
    note = "the merged data of a result"
    return Input(
        fit.histogram, note, warnings, origin.get("seeds", []), origin["settings"], options
    )
