"""Nested dictionaries as HDF5 groups: numbers and text are attributes, arrays are datasets."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import h5py

Tree: TypeAlias = dict[str, Any]
"""Values are trees, arrays, lists of strings, numbers or strings. None is left out."""


def write_tree(group: "h5py.Group", tree: Mapping[str, Any]) -> None:
    import h5py

    for name, value in tree.items():
        if isinstance(value, Mapping):
            write_tree(group.create_group(name), value)
        elif isinstance(value, np.ndarray):
            group.create_dataset(name, data=value, track_times=False)
        elif isinstance(value, list):
            texts = np.array([_storable(text) for text in value], dtype=h5py.string_dtype())
            group.create_dataset(name, data=texts, track_times=False)
        elif value is not None:
            group.attrs[name] = _storable(value) if isinstance(value, str) else value


def read_tree(group: "h5py.Group", skip: Collection[str] = ()) -> Tree:
    import h5py

    tree: Tree = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in group.attrs.items()
    }
    for name in group:
        if name in skip:
            continue
        member = group[name]
        if isinstance(member, h5py.Group):
            tree[name] = read_tree(member)
        elif h5py.check_string_dtype(member.dtype):
            tree[name] = list(member.asstr()[()])
        else:
            tree[name] = member[()]
    return tree


def _storable(text: str) -> str:
    """HDF5 strings are UTF-8 without NUL; a file name need not be."""
    return text.encode("utf-8", "backslashreplace").decode().replace("\0", "\\0")
