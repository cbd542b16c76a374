"""The continuous problem: −(∇ − iA)·a (∇ − iA) u + V u = λ ρ u."""

from collections.abc import Callable
from dataclasses import field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from parshift.arrays import ArrayLike, Floats
from parshift.expressions import Expression
from parshift.expressions.breaks import denominators
from parshift.expressions.tree import Operation, Tree
from parshift.frozen import frozen
from parshift.geometry.boundary import Boundary
from parshift.geometry.cell import Cell
from parshift.geometry.domain import Domain
from parshift.geometry.grids import longest_side
from parshift.geometry.measure import Measure
from parshift.problem.features import Term, sampled
from parshift.problem.gauge import Gauge
from parshift.problem.poles import POLE_SCALE, Poles, find_poles, interface_levels
from parshift.problem.tensors import Tensor, Vector, constant_of, sum_of_powers
from parshift.problem.walls.conditions import WallConditions

if TYPE_CHECKING:
    from parshift.problem.flux_lines import FluxLines
    from parshift.problem.survey import Survey

Coefficient: TypeAlias = Callable[..., ArrayLike]
"""A function of position, called with one coordinate array an axis."""

FUNCTIONS = ("potential", "density", "diffusion", "vector_potential")
"""The fields that are functions of position."""


@frozen
class Problem:
    """A coefficient left out is that of the Laplacian."""

    domain: Domain
    potential: Coefficient | None = None
    density: Coefficient | None = None
    diffusion: Coefficient | None = None
    """It may be a `Tensor`."""
    walls: WallConditions = field(default_factory=WallConditions)
    is_cut_as_released: bool = False
    """Whether a solid must have the very elements and rules of parshift 0.3, for its checkpoint."""
    vector_potential: Vector | None = None
    """In a solid of revolution, a third entry is the component round the axis."""
    magnetic: tuple[float, ...] = ()
    """A uniform field. One number is its component across the plane, or along the axis."""
    bloch: tuple[float, ...] = ()
    """The wave vector's entries along the periodic axes."""
    cell: Cell | None = None
    """With one, the domain and all functions of position take its skew coordinates."""
    revolve: int | Literal["all"] | None = None
    """The M of modes u(x, y) exp(iMφ), if the plane domain is turned about the y axis."""

    def in_cell(self, cell: Cell) -> "Problem":
        """This problem with its Cartesian functions rewritten in the cell's skew coordinates.

        Arrays of samples are left as they are, since they span the cell already.
        """

        def moved(part: Any) -> Any:
            if isinstance(part, Tensor):
                return Tensor(tuple(map(moved, part.rows)))
            if isinstance(part, Vector):
                return Vector(tuple(map(moved, part.entries)))
            is_function = callable(part) and not hasattr(part, "bounds")
            return cell.pulled_back(part) if is_function else part

        walls = replace(
            self.walls, neumann=moved(self.walls.neumann), robin=moved(self.walls.robin)
        )
        coefficients = {name: moved(getattr(self, name)) for name in FUNCTIONS}
        return replace(self, **coefficients, walls=walls, cell=cell)

    @property
    def measure(self) -> Measure:
        return self.domain.measure if self.revolve is None else Measure(2)

    @property
    def is_skew(self) -> bool:
        return self.cell is not None and self.cell.is_skew

    @property
    def is_anisotropic(self) -> bool:
        """Whether the diffusion is a tensor in the coordinates of the mesh."""
        return self.is_skew or isinstance(self.diffusion, Tensor)

    @cached_property
    def gauge(self) -> Gauge:
        """The vector potential with the Bloch phase. In a solid of revolution it omits A_φ."""
        dim = self.domain.dim
        return Gauge.of(
            self.domain.bounds,
            self.walls.periodic,
            self.cell.matrix if self.cell else np.eye(dim),
            self.vector_potential.entries[:dim] if self.vector_potential else (),
            self.magnetic if self.revolve is None else (),
            self.bloch,
        )

    @property
    def is_complex(self) -> bool:
        return bool(self.vector_potential or self.magnetic or self.bloch) and bool(self.gauge)

    @property
    def has_field_or_tensor(self) -> bool:
        """A Bloch phase counts as a field, and a skew cell as a tensor."""
        return self.is_complex or self.is_anisotropic

    @property
    def azimuthal_potential(self) -> Coefficient | None:
        """A_φ in a solid of revolution, if it has one. It splits the eigenvalues of M and −M."""
        if self.revolve is None:
            return None
        parts = [Expression(f"{field!r}*x/2") for field in self.magnetic if field]
        given = self.vector_potential.entries[2:] if self.vector_potential else ()
        return sum_of_powers([*parts, *given], 1) if parts or given else None

    @property
    def named_coefficients(self) -> dict[str, Any]:
        """Those that were given."""
        return {name: part for name in FUNCTIONS if (part := getattr(self, name)) is not None}

    @property
    def coefficients(self) -> list[Coefficient]:
        """The same, with the entries of a vector or a tensor one by one."""
        given = self.named_coefficients.values()
        return [each for part in given for each in getattr(part, "entries", [part])]

    @property
    def has_interfaces(self) -> bool:
        """Whether an expression among the coefficients may jump or have a kink."""
        trees = (each.tree for each in self.coefficients if isinstance(each, Expression))
        return any(interface_levels(tree, self.domain.bounds) for tree in trees)

    @cached_property
    def _pole_tree(self) -> Tree:
        """V + |A|², as far as they are expressions. Near a pole, A acts as that potential."""
        return self._plus_singular_field(
            self.potential.tree if isinstance(self.potential, Expression) else 0.0
        )

    def _plus_singular_field(self, tree: Tree) -> Tree:
        for entry in self.vector_potential.entries if self.vector_potential else ():
            if isinstance(entry, Expression) and denominators(entry.tree):
                tree = Operation("+", (tree, Operation("square", (entry.tree,))))
        return tree

    @property
    def may_have_poles(self) -> bool:
        return bool(denominators(self._pole_tree))

    @cached_property
    def has_only_poles(self) -> bool:
        """Whether the potential has poles, and is analytic everywhere else."""
        is_known = self.potential is None or isinstance(self.potential, Expression)
        if not (is_known and self.poles.order.size):
            return False
        return not interface_levels(self._pole_tree, self.domain.bounds)

    @cached_property
    def poles(self) -> Poles:
        """Of the potentials, as they look from the distances that a mesh resolves."""
        return find_poles(self._pole_tree, self.domain.bounds, POLE_SCALE)

    @cached_property
    def flux_lines(self) -> "FluxLines":
        """The flux lines of a plane problem, without cores.

        They depend on A alone, so they can be found from a file that lacks other coefficients.
        """
        from parshift.problem.flux_lines import FluxLines

        entries, bounds = self.gauge.entries, self.domain.bounds
        is_known = all(isinstance(x, Expression) or constant_of(x) is not None for x in entries)
        is_plane = self.domain.dim == 2 and self.revolve is None and not self.walls.periodic
        if not (entries and is_known and is_plane):
            return FluxLines.none()
        poles = find_poles(self._plus_singular_field(0.0), bounds, POLE_SCALE)
        return FluxLines.of(self.gauge, poles.points, longest_side(self.domain))

    def cored_flux_lines(self, shape: object) -> "FluxLines | None":
        """The flux lines, or None. Those clear of the shape's walls and interfaces get cores."""
        if not (self.vector_potential and len((lines := self.flux_lines).points)):
            return None
        if self.is_anisotropic or not isinstance(shape, Boundary):
            return lines
        return lines.with_cores(self.values_at, shape, longest_side(self.domain))

    @cached_property
    def survey(self) -> "Survey":
        from parshift.problem.survey import Survey

        given: dict[str, tuple[Term, Coefficient]] = {}
        for name, part in self.named_coefficients.items():
            if isinstance(part, Tensor):
                forms = part.quadratic_forms().items()
                given |= {f"{name} along {way}": (Term.STIFFNESS, each) for way, each in forms}
            elif isinstance(part, Vector):
                given["vector potential"] = Term.POTENTIAL, sum_of_powers(part.entries, 2)
            else:
                terms = {"potential": Term.POTENTIAL, "density": Term.MASS}
                given[name] = terms.get(name, Term.STIFFNESS), part
        return Survey(self.domain, given, self.walls, self.poles, self.values_at)

    def values_at(self, points: Floats) -> Floats:
        """Rows V, ρ and a at (dim, n) points; NaN where one is not finite."""
        given = (self.potential, 0.0), (self.density, 1.0), (self.diffusion, 1.0)
        count = points.shape[1]
        return np.array([np.full(count, c) if f is None else sampled(f, points) for f, c in given])

    def place(self, point: Floats) -> str:
        """Format a point of the mesh in Cartesian coordinates, with rounding noise removed."""
        size = float(np.ptp(self.domain.bounds, axis=1).max())
        point = np.round((self.cell.matrix @ point if self.cell else point) / size, 12) * size
        return f"({', '.join(f'{x + 0.0:.6g}' for x in point)})"

    def in_mesh_axes(self, matrices: Floats) -> Floats:
        """The components of (dim, dim, ...) Cartesian tensors in the coordinates of the mesh."""
        if self.cell is None or not self.cell.is_skew:
            return matrices
        inverse = self.cell.inverse
        return np.asarray(np.einsum("ik,jl,kl...->ij...", inverse, inverse, matrices))

    def tensors_at(self, points: Floats) -> Floats:
        """(dim, dim, n): a in the coordinates of the mesh, at (dim, n) points."""
        if isinstance(self.diffusion, Tensor):
            return self.in_mesh_axes(self.diffusion.at(points))
        return self.in_mesh_axes(np.eye(len(points))[..., None] * self.values_at(points)[2])

    @property
    def has_coefficients(self) -> bool:
        """Whether the operator on the mesh is any other than the Laplacian."""
        is_transformed = self.is_skew or self.revolve is not None
        return bool(self.coefficients) or self.is_complex or is_transformed

    @property
    def varies(self) -> bool:
        """Whether there may be anything to survey, on the walls too."""
        return bool(self.coefficients) or self.walls.robin is not None or self.walls.are_mixed

    @property
    def zero_below(self) -> float | None:
        """A computed eigenvalue below this, in mean gaps, can only be the 0 of a constant mode.

        None if the problem need have no such mode. A diffusion can all but cut the domain in two.
        """
        walls = self.walls
        if walls.are_all_fixed or self.potential is not None or walls.robin is not None:
            return None
        if self.is_complex or self.azimuthal_potential:
            return None
        return 1e-10 if self.diffusion is None else 0.0

    @property
    def description(self) -> str:
        parts = [self.domain.description]
        if self.cell:
            rows = (", ".join(f"{x:.10g}" for x in row) for row in self.cell.vectors)
            parts.append(f"lattice [[{'], ['.join(rows)}]]")
        if self.revolve is not None:
            parts.append(f"revolve {self.revolve}")
        for name, coefficient in self.named_coefficients.items():
            text = getattr(coefficient, "text", "from a Python function")
            parts.append(f"{name.replace('_', ' ')} {text}")
        texts = self.walls.texts.items()
        parts += [f"{name} {text}" for name, text in texts if not self.cell or name != "periodic"]
        for name, numbers in (("magnetic", self.magnetic), ("bloch", self.bloch)):
            text = ", ".join(f"{x:.10g}" for x in numbers)
            parts += [f"{name} {text if len(numbers) == 1 else f'[{text}]'}"] * bool(numbers)
        return ", ".join(parts)
