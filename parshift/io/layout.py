"""The part of the HDF5 layout that is the same for every kind of result."""

import numpy as np

from parshift.geometry.lattice import Lattice
from parshift.io.tree import Tree

FORMAT_VERSION = 1
INSIDE = "inside"


def lattice_tree(lattice: Lattice) -> Tree:
    return {
        "grid": {
            "shape": np.array(lattice.shape, dtype=np.int64),
            "origin": np.array(lattice.origin, dtype=np.float64),
            "spacing": np.array(lattice.spacing, dtype=np.float64),
        },
        **{"xyz"[axis]: lattice.coordinates(axis) for axis in range(lattice.dim)},
    }


def lattice_from(tree: Tree) -> Lattice:
    shape, origin, spacing = (tree["grid"][name] for name in ("shape", "origin", "spacing"))
    if not (1 <= len(shape) == len(origin) == len(spacing) <= 3 and np.all(spacing > 0)):
        raise ValueError("/grid does not describe a grid")
    lattice = Lattice(tuple(map(int, shape)), tuple(map(float, origin)), tuple(map(float, spacing)))
    for axis, name in enumerate("xyz"[: lattice.dim]):
        if np.shape(tree[name]) != (shape[axis],) or not np.allclose(
            tree[name], lattice.coordinates(axis), rtol=1e-15, atol=1e-9 * spacing[axis]
        ):
            raise ValueError(f"/{name} does not match /grid")
    return lattice
