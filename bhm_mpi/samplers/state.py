"""A stream's state as JSON, from which it comes back bit for bit and type for type."""

import base64
import json
from typing import Any

import numpy as np

from bhm_mpi.errors import InputError, Json

_PLAIN_KINDS = "biufcSU"


def encode(state: Json) -> bytes:
    return json.dumps(_packed(state, "state"), separators=(",", ":")).encode()


def decode(data: bytes) -> Json:
    return _unpacked(json.loads(data))


def _packed(value: Any, place: str) -> Any:
    """Whatever JSON has no type for becomes an object with one key, which names the type."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in _PLAIN_KINDS:
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return {kind: [value.dtype.str, value.shape, base64.b64encode(value.tobytes()).decode()]}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is complex:
        return {"complex": [value.real, value.imag]}
    if type(value) in (list, tuple):
        items = [_packed(item, f"{place}[{i}]") for i, item in enumerate(value)]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: _packed(item, f"{place}[{key!r}]") for key, item in value.items()}}
    what = f"an array of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
    raise InputError(
        f"{place} ({what}) cannot be saved: a state is a dict, with strings for keys, "
        "of numbers and numeric arrays"
    )


def _unpacked(value: Any) -> Any:
    if isinstance(value, list):
        return [_unpacked(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "dict":
        return {key: _unpacked(item) for key, item in content.items()}
    if kind == "tuple":
        return tuple(_unpacked(content))
    if kind == "complex":
        return complex(*content)
    dtype, shape, data = content
    array = np.frombuffer(base64.b64decode(data), dtype).reshape(shape).copy()
    return array if kind == "array" else array[()]
