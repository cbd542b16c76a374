"""What `Spectrum` and `Refinement` have in common: eigenfunctions to compute with."""

import reprlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from mpi4py import MPI

from parshift.arrays import ArrayLike, Floats, Integers, Mask, adjoint
from parshift.errors import InputError
from parshift.expressions import Expression
from parshift.parallel import together
from parshift.results.base import Result

if TYPE_CHECKING:
    from parshift.evaluation.eigenfunctions import Eigenfunctions

Positions: TypeAlias = int | Iterable[int] | slice


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EigenpairResult(Result):
    _FIELD_NAMES = ("eigenfunctions",)
    _STORES_COEFFICIENTS = True

    eigenvalues: Floats

    @property
    def coordinates(self) -> tuple[Floats, ...]:
        """The positions of the nodes along each axis, x first, or along each lattice vector."""
        return tuple(map(self._lattice.coordinates, range(self._lattice.dim)))

    @property
    def inside(self) -> Mask:
        """The mask of the nodes that have values, laid out as an eigenfunction."""
        return self._mask.copy()

    @cached_property
    def _mask(self) -> Mask:
        stored = self._fields.get("eigenfunctions")
        if stored is not None and not stored.collective:
            return stored.subsample([], self._lattice.whole)[1]
        # A property must not communicate: users read it on one rank.
        return self._space.mask(self._problem, self._lattice)

    def eigenfunction(self, position: int) -> Floats:
        """One eigenfunction u at the nodes, normalised so that the discrete ∫ ρ |u|² dx is 1.

        Parameters
        ----------
        position : int
            Its place in `eigenvalues`, counted from 0, or if negative from the end.

        Returns
        -------
        numpy.ndarray
            Values at the nodes, of shape ([nz,] [ny,] nx), and zero outside the domain. Every rank
            gets all of them. The call is collective, unless the result came from `load`.

        Raises
        ------
        InputError
            If there is no such position, or the result was computed with `eigenfunctions=False`.

        Examples
        --------
        The ground state of the unit interval is √2 sin(πx).

        >>> parshift.solve("interval", grid=5, lowest=1).eigenfunction(0).round(3).tolist()
        [0.0, 1.0, 1.414, 1.0, 0.0]
        """
        return self._function_at(position, len(self.eigenvalues), "eigenfunction")

    def evaluate(self, position: Positions, points: ArrayLike) -> Floats:
        """The values of one eigenfunction, or of several, at any points.

        The call is collective, unless the result came from `load`. Each rank may give its own
        points, or none, and fetches only the parts of the function near them.

        Parameters
        ----------
        position : int, sequence of int or slice
            Its place in `eigenvalues`, counted from 0, or if negative from the end. Several places,
            such as `range(k)`, give the answer a leading axis for the modes.
        points : array_like of shape (n, dim)
            More leading axes may replace n. In one dimension, the shape (n,) will do.

        Returns
        -------
        numpy.ndarray of shape (n,) or (k, n)
            Zero outside the domain, and on its boundary the limit from inside.

        Raises
        ------
        InputError
            If there is no such position, the points are malformed, or the result was computed with
            `eigenfunctions=False`.

        Examples
        --------
        The ground state of the unit square is 2 sin(πx) sin(πy).

        >>> spectrum = parshift.solve("square", lowest=1, accuracy=1e-8)
        >>> spectrum.evaluate(0, [(0.5, 0.5), (0.5, 1 / 6), (2, 0)]).round(3).tolist()
        [2.0, 1.0, 0.0]
        """
        return self._at(position, points, gradient=False)[..., 0]

    def gradient(self, position: Positions, points: ArrayLike) -> Floats:
        """The gradient of one eigenfunction, or of several. It communicates as `evaluate` does.

        Parameters
        ----------
        position : int, sequence of int or slice
            As for `evaluate`.
        points : array_like of shape (n, dim)
            As for `evaluate`.

        Returns
        -------
        numpy.ndarray of shape (n, dim) or (k, n, dim)
            Zero outside the domain, and on its boundary the limit from inside. On a slit or an
            interface it is the limit from one of the two sides.

        Raises
        ------
        InputError
            As for `evaluate`.

        Examples
        --------
        At the ends of the unit interval, the slope of √2 sin(πx) is ±√2 π.

        >>> spectrum = parshift.solve("interval", lowest=1, accuracy=1e-10)
        >>> spectrum.gradient(0, [[0], [1]]).round(3).tolist()
        [[4.443], [-4.443]]
        """
        return self._at(position, points, gradient=True)

    def matrix_elements(self, f: str | float | Callable[..., ArrayLike]) -> Floats:
        """The integrals ∫ ūᵢ f uⱼ ρ dx for all pairs of the eigenfunctions.

        The call is collective, unless the result came from `load`. With splines the quadrature
        adapts to f, and a RuntimeWarning says if it found more than it could resolve. A Python
        function's narrow peak can still be missed. With differences f is sampled at the nodes, and
        averaged over the cells in which a comparison changes.

        Parameters
        ----------
        f : str, number or callable
            An expression, or a function of one coordinate array per axis that returns real numbers.

        Returns
        -------
        numpy.ndarray of shape (K, K)
            Hermitian, in the order of the K `eigenvalues`, and the same on every rank.

        Raises
        ------
        InputError
            If f is malformed or not finite, or the result was computed with
            `eigenfunctions=False`, or its file lacks a part that was a Python function.

        Examples
        --------
        On the unit interval, the dipole element of the two lowest states is ±16 / 9π².

        >>> spectrum = parshift.solve("interval", lowest=2, accuracy=1e-10)
        >>> abs(spectrum.matrix_elements("x")).round(5).tolist()
        [[0.5, 0.18013], [0.18013, 0.5]]
        """
        if isinstance(f, Real) and not isinstance(f, bool):
            f = repr(float(f))
        if isinstance(f, str):
            f = Expression(f)
            f.require_dimension(self._lattice.dim)
        if not callable(f):
            raise InputError(f"f must be an expression or a function, not {reprlib.repr(f)}")
        if not len(self.eigenvalues):
            return np.zeros((0, 0))
        cell = self._problem.cell
        matrix = self._functions.matrix_elements(cell.pulled_back(f) if cell else f)
        if (m := self._azimuthal) is not None:
            matrix = np.where(m[:, None] == m, matrix, 0)
        return np.asarray((matrix + adjoint(matrix)) / 2)

    def volume_rule(self) -> tuple[Floats, Floats]:
        """A quadrature rule on the whole domain that integrates products of the eigenfunctions.

        The call is collective, unless the result came from `load`. Every rank gets the whole rule,
        so a sum over it needs no reduction. With splines it follows their cells, the interfaces and
        the corners. With differences it is the midpoint rule of the nodes' cells, of order 2.

        Returns
        -------
        points : numpy.ndarray of shape (n, dim)
            In Cartesian coordinates.
        weights : numpy.ndarray of shape (n,)
            They hold the measure of a radial or a revolved problem, but not ρ.

        Raises
        ------
        InputError
            If the result was computed with `eigenfunctions=False`, or its file lacks a part that
            was a Python function.

        Examples
        --------
        In the ground state of the unit square, ∫ u⁴ dx is 9/4.

        >>> spectrum = parshift.solve("square", lowest=1, accuracy=1e-8)
        >>> points, weights = spectrum.volume_rule()
        >>> round(float(weights @ spectrum.evaluate(0, points) ** 4), 4)
        2.25
        """
        rule = self._functions.volume_rule()
        return rule[:-1].T @ self._to_cartesian.T, rule[-1]

    def boundary_rule(self) -> tuple[Floats, Floats, Floats]:
        """A quadrature rule on all the walls. It communicates as `volume_rule` does.

        Periodic faces, mirrors, interfaces and an axis of revolution are no walls. A slit has
        points on both banks, each a rounding error inside, so that `gradient` takes the right side.

        Returns
        -------
        points : numpy.ndarray of shape (n, dim)
            In Cartesian coordinates. There may be none.
        normals : numpy.ndarray of shape (n, dim)
            Outward, and of unit length.
        weights : numpy.ndarray of shape (n,)
            They hold the measure of a radial or a revolved problem.

        Raises
        ------
        InputError
            As for `volume_rule`, or if the domain is a solid that splines can't follow.

        Examples
        --------
        By Rellich's identity, ∮ x·n (∂u/∂n)² ds is 2λ.

        >>> disk = parshift.solve("disk", lowest=1, accuracy=1e-10)
        >>> points, normals, weights = disk.boundary_rule()
        >>> slopes = (disk.gradient(0, points) * normals).sum(axis=1)
        >>> integral = weights @ ((points * normals).sum(axis=1) * slopes**2)
        >>> round(float(integral / disk.eigenvalues[0]), 4)
        2.0
        """
        rule, dim, matrix = self._functions.boundary_rule(), self._lattice.dim, self._to_cartesian
        areas = rule[dim:-1].T @ np.linalg.inv(matrix)  # A lattice's coordinates keep volumes.
        sizes = np.linalg.norm(areas, axis=1)
        return rule[:dim].T @ matrix.T, areas / sizes[:, None], rule[-1] * sizes

    def overlaps(self, other: "EigenpairResult") -> Floats:
        """The integrals ∫ ūᵢ vⱼ ρ dx with another result, over the common part of the two domains.

        The call is collective, unless both results came from `load`.

        Parameters
        ----------
        other : Spectrum or Refinement
            It gives the vⱼ. This result gives the uᵢ and the density ρ.

        Returns
        -------
        numpy.ndarray of shape (K, L)
            With a row for each of these `eigenvalues`, and a column for each of the other's. It is
            the same on every rank.

        Raises
        ------
        InputError
            If the two differ in dimension or in measure, if different groups of ranks hold them,
            or as for `volume_rule`.

        Examples
        --------
        When an interval is suddenly doubled, its ground state goes half into the second mode.

        >>> short = parshift.solve("interval", lowest=1, accuracy=1e-8)
        >>> long = parshift.solve("interval:0,2", lowest=2, accuracy=1e-8)
        >>> (short.overlaps(long) ** 2).round(4).tolist()
        [[0.3603, 0.5]]
        """
        from parshift.evaluation.eigenfunctions import Partner

        if not isinstance(other, EigenpairResult):
            raise InputError(
                f"overlaps needs a result of solve or refine, not a {type(other).__name__}"
            )
        mine, theirs = self._problem, other._problem
        if (mine.domain.dim, mine.measure) != (theirs.domain.dim, theirs.measure):
            raise InputError(
                f"no overlaps of {mine.description} with {theirs.description}: they differ in "
                "dimension, or in being radial or revolved"
            )
        if not (len(self.eigenvalues) and len(other.eigenvalues)):
            return np.zeros((len(self.eigenvalues), len(other.eigenvalues)))
        one, two = self._functions.comm, other._functions.comm
        if min(one.size, two.size) > 1 and MPI.Comm.Compare(one, two) == MPI.UNEQUAL:
            raise InputError("different ranks hold the two results; save one of them, and load it")
        matrix = np.linalg.solve(other._to_cartesian, self._to_cartesian)
        found = self._functions.overlaps(Partner(other._functions, matrix))
        rows, columns = (
            np.array(each._problem.revolve or 0 if each._azimuthal is None else each._azimuthal)
            for each in (self, other)
        )
        return np.where(rows.reshape(-1, 1) == columns, found, 0)

    def matrices(self) -> tuple[Any, Any]:
        """A and M of the last discrete problem, A x = λ M x. They are assembled again, with PETSc.

        The call does not communicate: a rank that makes it assembles both matrices whole. With
        splines M is nearly singular, so solve by shift-and-invert. Extrapolated eigenvalues are
        not those of any matrix; these are then the finest grid's.

        Returns
        -------
        A, M : scipy.sparse.csr_matrix
            Symmetric, or complex Hermitian if the modes are complex, with a row for each unknown.

        Raises
        ------
        InputError
            With `revolve="all"`, or if the result's file lacks a part that was a Python function.

        Examples
        --------
        >>> A, M = parshift.solve("interval", grid=5, lowest=1).matrices()
        >>> A.toarray()[1].tolist(), M.diagonal().tolist()
        ([-16.0, 32.0, -16.0], [1.0, 1.0, 1.0])
        """
        from parshift.studies.matrices import scipy_matrices

        return scipy_matrices(self._problem, self._lattice, self._space)

    @property
    def _to_cartesian(self) -> Floats:
        cell = self._problem.cell
        return cell.matrix if cell else np.eye(self._lattice.dim)

    @property
    def _azimuthal(self) -> Integers | None:
        """The M of each mode of a solid of revolution, if they differ."""
        return None

    def _at(self, position: Positions, points: ArrayLike, gradient: bool) -> Floats:
        functions, dim = self._functions, self._lattice.dim
        with together(functions.comm):
            numbers = self._numbers_at(position)
            given = _checked_points(points, dim)
        if len(set(functions.comm.allgather(numbers.tobytes()))) > 1:
            raise InputError(
                "all ranks must ask for the same eigenfunction; their points may differ"
            )
        shape = *numbers.shape, *given.shape[:-1], dim if gradient else 1
        if not numbers.size:
            return np.zeros(shape, functions.fields.dtype)
        places, cell = np.ascontiguousarray(given.reshape(-1, dim).T), self._problem.cell
        places = cell.inverse @ places if cell else places
        found = functions.at(numbers.ravel().tolist(), places, gradient)
        if cell and gradient:
            found = np.tensordot(cell.inverse.T, found, 1)
        return np.ascontiguousarray(found.T).reshape(shape)

    def _numbers_at(self, position: Any) -> Integers:
        """With one axis for several positions, and none for one."""
        count = len(self.eigenvalues)
        if isinstance(position, slice):
            try:
                return np.arange(count)[position]
            except (TypeError, ValueError) as error:
                raise InputError(f"no eigenfunctions at {position!r}: {error}") from None
        if isinstance(position, np.ndarray):
            position = position.tolist()
        is_several = isinstance(position, Iterable) and not isinstance(position, str | bytes)
        if not is_several:
            return np.array(self._number_at(position, count, "eigenfunction"))
        return np.array([self._number_at(k, count, "eigenfunction") for k in position], np.int64)

    @cached_property
    def _functions(self) -> "Eigenfunctions":
        self._field("eigenfunctions")  # Raises if there are none.
        return self._space.eigenfunctions(self._problem, self._fields, self._comm)

    @property
    def _spline_functions(self) -> "Eigenfunctions | None":
        return self._functions if self._space.refines_nodes(self._problem) else None


def _checked_points(points: ArrayLike, dim: int) -> Floats:
    """Of shape (..., dim)."""
    try:
        given = np.asarray(points)
    except ValueError:
        given = np.array(None)
    if given.dtype.kind not in "iuf":
        raise InputError(f"the points must be an array of real numbers, not {reprlib.repr(points)}")
    if dim == 1 and given.ndim < 2:
        given = given[..., None]
    if given.shape == (0,):
        given = given.reshape(0, dim)
    if given.shape[-1:] != (dim,):
        raise InputError(f"the points must have the shape (n, {dim}), not {given.shape}")
    if not np.isfinite(given).all():
        raise InputError("the points must be finite, and some are NaN or infinite")
    return given.astype(np.float64, copy=False)
