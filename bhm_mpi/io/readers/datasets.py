"""The samples in an HDF5 file: ArviZ's netCDF, emcee's backend, or any dataset."""

from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from bhm_mpi.checks import require_memory
from bhm_mpi.data.chains.containers import (
    Draws,
    LabelledArray,
    draws_from_labelled,
    draws_from_unlabelled,
    draws_from_walkers,
)
from bhm_mpi.errors import InputError
from bhm_mpi.io.readers.arrays import draws_sheet, layout_of, sheet_of
from bhm_mpi.io.readers.request import Request, one_of
from bhm_mpi.io.readers.sheet import Sheet
from bhm_mpi.io.storage.opened import note_input


def hdf5_sheet(file: h5py.File, name: str, request: Request) -> Sheet:
    """What is named, or else the posterior, or the file's only dataset."""
    item = _chosen(file, request)
    kind = "dataset" if isinstance(item, h5py.Dataset) else "group"
    name = f"{name}, {kind} {item.name.strip('/') or '/'}"
    if isinstance(item, h5py.Dataset):
        _require_sources(item)
    if draws := _draws_in(item, request):
        return draws_sheet(name, draws)
    rows, width, across = layout_of(name, item.shape or (), item.dtype, request)

    def read(start: int, stop: int, wanted: Sequence[int]) -> np.ndarray:
        return (item[:, start:stop].T if across else item[start:stop].reshape(-1, width))[:, wanted]

    return sheet_of(name, rows, width, read)


def _chosen(file: h5py.File, request: Request) -> h5py.Dataset | h5py.Group:
    links: dict[str, object] = {}
    file.visititems_links(links.__setitem__)
    if isinstance(link := links.get((request.dataset or "").strip("/")), h5py.ExternalLink):
        _require_file(file, link.filename)
    items = ((path, file.get(path)) for path in links)
    found = {path: one for path, one in items if isinstance(one, h5py.Dataset | h5py.Group)}
    groups = {path: one for path, one in ({"": file} | found).items() if _holds_chains(one)}
    wanted = (request.dataset or "").strip("/")
    if wanted in groups:
        return groups[wanted]
    if not wanted and groups:
        return groups.get("posterior") or groups[one_of(list(groups), request, "groups of chains")]
    datasets = [path for path, one in found.items() if isinstance(one, h5py.Dataset)]
    return found[one_of(datasets, request, "datasets")]


def _holds_chains(item: h5py.Dataset | h5py.Group) -> bool:
    if not isinstance(item, h5py.Group):
        return False
    return _is_emcee(item) or any(
        getattr(item.get(one), "is_scale", False) for one in ("draw", "chain")
    )


def _is_emcee(group: h5py.Group) -> bool:
    return {"nwalkers", "iteration"} <= group.attrs.keys() and "chain" in group


def _draws_in(item: h5py.Dataset | h5py.Group, request: Request) -> Draws | None:
    is_group = isinstance(item, h5py.Group)
    arrays = (
        [one for one in item.values() if isinstance(one, h5py.Dataset) and not one.is_scale]
        if is_group
        else [item]
    )
    home = item if is_group else item.parent
    has_names = is_group or (item.ndim > 1 and any(_dimensions(item)) and request.columns is None)
    if not (has_names or item.ndim == 3 or _is_emcee(home)):
        return None
    require_memory(24 * sum(one.size or 0 for one in arrays), "its samples")
    if _is_emcee(home):  # which makes room for steps that it may never take
        chain = (home["chain"] if is_group else item)[: int(home.attrs["iteration"])]
        return draws_from_walkers(np.atleast_3d(chain)) if chain.ndim > 1 else None
    return (
        draws_from_labelled(list(map(_labelled, arrays)))
        if has_names
        else draws_from_unlabelled(item[...])
    )


def _dimensions(dataset: h5py.Dataset) -> list[str]:
    return [one.label or (Path(one[0].name).name if len(one) else "") for one in dataset.dims]


def _labelled(dataset: h5py.Dataset) -> LabelledArray:
    labels: list[Sequence[object] | None] = []
    for dimension in dataset.dims:
        scale = dimension[0] if len(dimension) else None
        if scale is None or "not a netCDF variable" in str(scale.attrs.get("NAME")):
            labels.append(None)
        else:
            labels.append(
                (scale.asstr() if h5py.check_string_dtype(scale.dtype) else scale)[...].tolist()
            )
    return LabelledArray(Path(dataset.name).name, dataset, _dimensions(dataset), labels)


def _require_sources(dataset: h5py.Dataset) -> None:
    """HDF5 would fill in zeros for those that a virtual dataset lacks."""
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        if source.file_name != ".":
            with h5py.File(
                _require_file(dataset.file, source.file_name), "r", locking=False
            ) as other:
                if source.dset_name not in other:
                    raise InputError(
                        f"it refers to {source.dset_name} in {source.file_name}, which is missing"
                    )


def _require_file(file: h5py.File, other: str) -> Path:
    if file.driver == "fileobj":
        raise InputError(f"it refers to {other}, so it cannot be packed or come through a pipe")
    found = next(filter(Path.is_file, [Path(file.filename).parent / other, Path(other)]), None)
    if found is None:
        raise InputError(f"it refers to the file {other}, which is missing")
    note_input(found)
    return found
