"""From the error indicator of one solve in a solid to the next space.

Halving every cell of a solid costs eight times the work, and each level along an edge doubles it.
So nothing is halved on trial. The indicator is divided between the edges, whose errors fall at
their known rates, and the cells in which the modes are smooth. From that, `depths.py` prices each
degree on each of a few finer grids, and only the cheapest mesh is built.

Cells are graded if they were halved for an edge, a tip or a pole, and marked if for their own
indicators. The ungraded mesh, which has no grading, is carried to the next grid and graded anew.

Everything here is collective. The constants only steer the refinement, and do not enter the bars.
"""

import math
from dataclasses import replace
from itertools import product
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask, add_to_rows
from parshift.geometry.grids import finer_lattice
from parshift.geometry.lattice import Lattice
from parshift.parallel import global_sum
from parshift.splines.cost import halved_cells, halving_work, work
from parshift.splines.depths import Halvings, Parts, cheapest_halvings
from parshift.splines.edges.bands import (
    OUTSIDE_SHARE,
    band_cells,
    bands,
    least_widening,
    narrowness,
)
from parshift.splines.edges.safety import crowding
from parshift.splines.error_bars import IRREGULAR_SAFETY, SMOOTH_SAFETY, ErrorEstimate
from parshift.splines.marking import Offer, corrected
from parshift.splines.mesh import Cells, Mesh, cells_at, distinct, row_keys
from parshift.splines.planning import Forecast, NextSpace
from parshift.splines.scheme import Splines
from parshift.splines.spec import SplineSpec

_BUDGET_SHARE = 0.85
"""The share of a target that is planned for. A miss costs another solve as large as the last."""
_POINTS_SHARE = 0.3
"""Of a target, for poles and tips."""
_FINER = 1.1 ** np.arange(15)
"""The grids that are tried, by their cells along a side over the present number."""
_LIKE_RATIO = 0.75
"""A new grid whose cells are at least this share as wide is graded in about the same places."""
_MOST_HALVINGS = 3
"""Of a smooth cell between two solves. A forecast beyond that is not to be trusted."""
_MARGIN_CELLS = 4.0
"""About this many cells are halved for one more that is marked, since B-splines need room."""
_SCATTER = 1.5
"""The marked cells with their margin are this many times as many as if they formed a cube."""
_PARTED_TRUST = 0.7
"""The share of the fall in an edge's safety factor that is counted on, as a power of it."""
_BINS_PER_OCTAVE = 4
"""Cells, or segments, whose errors are this alike form one part."""
_CORE, _RING, _BAND = 1.4, 2.8, 8.0
"""Distances from an edge, in cells: the radii of three nested tubes about it."""
_SMOOTH_CORE, _SINGULAR_CORE = 0.3, 0.7
"""The core's share of the error within the ring, where a mode is smooth and where it is not."""


class _Choice(NamedTuple):
    work: float
    degree: int
    lattice: Lattice
    halvings: Halvings


class SolidMarker:
    def __init__(
        self, disc: Splines, estimate: ErrorEstimate, forecast: Forecast, degree_trust: float
    ) -> None:
        """`degree_trust` is as for `Marker`."""
        self.forecast = corrected(forecast, disc, estimate)
        self._disc, self._estimate, self._degree_trust = disc, estimate, degree_trust
        self._mesh, self._edges = disc.spec.mesh, forecast.edges
        self._ungraded = forecast.ungraded or self._mesh
        self._centres = (estimate.cells.T + 0.5) * 0.5**estimate.levels
        scale = np.array(self._ungraded.shape) / self._mesh.shape
        self._are_graded = (
            estimate.levels > self._ungraded.locate(self._centres * scale[:, None])[0]
        )
        """For each element, whether it was halved for an edge or a point."""
        errors = estimate.local * ~self._are_at_points()[:, None]
        middles = self._mesh.to_grid_units(list(self._edges.middles))
        self._edge_levels = self._mesh.locate(middles)[0]
        at_edges = self._take_edge_errors(errors)
        self._edge_part, self._at_edges, self._crowding = self._edge_parts(at_edges)
        self._smooth_part, self._smooth, self._densities, self._in_grading = self._smooth_parts(
            errors
        )
        self._ungraded_cells = halved_cells(forecast.shape, self._ungraded)
        self._plain_work: dict[tuple[int, tuple[int, ...]], float] = {}

    def offer(self, target: float, degrees: range) -> Offer:
        domain, cells = self.forecast.problem.domain, max(self._mesh.shape)
        counts = np.unique(np.rint(cells * _FINER).astype(int))
        lattices = [
            finer_lattice(domain, self._mesh.lattice, n) for n in counts[counts > cells].tolist()
        ]
        best: dict[bool, _Choice] = {}
        for may_mark, degree in product((False, True), degrees):
            for lattice in [self._mesh.lattice, *lattices]:
                if any(self._unrefined_work(lattice, degree) > x.work for x in best.values()):
                    break
                choice = self._priced(target, degree, lattice, may_mark)
                best[may_mark] = min(best.get(may_mark, choice), choice, key=attrgetter("work"))
        unmarked, marked = best[False], best.get(True, best[False])

        def build() -> NextSpace:
            # The margins of marked cells are known only once they are built.
            if marked.work < unmarked.work:
                found = self._built(marked, target)
                if work(found.spec) < unmarked.work:
                    return found
            return self._built(unmarked, target)

        return Offer(min(unmarked.work, marked.work), build)

    def _unrefined_work(self, lattice: Lattice, degree: int) -> float:
        if (key := (degree, lattice.shape)) not in self._plain_work:
            self._plain_work[key] = work(SplineSpec(self.forecast.shape, Mesh(lattice), degree))
        return self._plain_work[key]

    def _priced(self, target: float, degree: int, lattice: Lattice, may_mark: bool) -> _Choice:
        forecast, present = self.forecast, self._disc.spec.degree
        ratio = self._ratio(lattice)
        # Where a mode is smooth, its error per unit of volume is about θ^(2p), with θ the ratio of
        # the cell to the wavelength. A degree higher by Δp multiplies it by θ^(2 t Δp), where t is
        # the trust in that forecast.
        gains = self._densities ** (self._degree_trust * (degree / present - 1))
        # On a coarse grid, the dispersion relation falls faster than that power. Half of the
        # difference is counted on.
        gains /= (1 + self._densities ** (0.5 / present) * (1 - ratio)) ** (
            degree * self._degree_trust
        )
        # Errors in graded cells carry over only if the grading stays alike. Otherwise the models of
        # the edges and points must account for them.
        gains[self._in_grading] *= degree == present and ratio > _LIKE_RATIO
        smooth = self._smooth._replace(
            errors=self._smooth.errors * gains[:, None],
            orders=self._smooth.orders * degree / present,
            most_halvings=self._smooth.most_halvings * may_mark,
        )
        edges = self._at_edges._replace(cells=self._at_edges.cells * band_cells(degree))
        edges, smooth = edges.scaled(ratio), smooth.scaled(ratio)
        radii = forecast.corner_radii(lattice, degree, _POINTS_SHARE * target)
        sides = max(lattice.spacing) * 0.5 ** (radii > 0).sum(axis=0)
        at_points = IRREGULAR_SAFETY * forecast.corners.errors(sides, forecast.waves).sum()
        budget = _BUDGET_SHARE * target - min(at_points, _POINTS_SHARE * target)
        halvings = cheapest_halvings(edges.joined(smooth), budget)
        # An edge's safety factor falls once its cells are too small to reach another edge.
        needed, factors = self._crowding
        is_parted = halvings.counts[: len(needed)] - math.log2(ratio) >= needed
        if (factors := np.where(is_parted, factors**_PARTED_TRUST, 1)).min(initial=1) < 1:
            parted = edges._replace(errors=edges.errors * factors[:, None])
            halvings = cheapest_halvings(parted.joined(smooth), budget)
        along_edges, elsewhere = np.split(halvings.counts, [len(edges.levels)])
        cells = edges.cells @ (2.0**along_edges - 0.5**edges.levels) + np.sum((2 * radii) ** 3)
        widths = np.cbrt(self._ungraded_cells) / ratio + 2 * self._widening(degree, ratio)
        cells += np.sum(widths**3)
        for step in range(elsewhere.max(initial=0)):
            counts = np.bincount(smooth.levels, smooth.cells * (elsewhere > step)) / _MARGIN_CELLS
            sides = np.cbrt(counts[counts > 0]) * 2**step
            cells += _SCATTER * np.sum((sides + 2 * (degree // 2)) ** 3)
        total = self._unrefined_work(lattice, degree) + halving_work(degree) * cells
        if halvings.error > budget:
            total = total * halvings.error / budget if may_mark else math.inf
        return _Choice(total, degree, lattice, halvings)

    def _ratio(self, lattice: Lattice) -> float:
        """The side of its cells, over that of the present grid's."""
        return float((lattice.cell_volume / self._mesh.lattice.cell_volume) ** (1 / 3))

    def _widening(self, degree: int, ratio: float) -> int:
        """The layers to add to refined regions, so that they still hold the wider B-splines."""
        return max(math.ceil((degree - self._disc.spec.degree / ratio) / 2 - 0.25), 0)

    def _built(self, choice: _Choice, target: float) -> NextSpace:
        _, degree, lattice, halvings = choice
        at_edges, elsewhere = np.split(halvings.counts, [len(self._at_edges.levels)])
        ungraded, layers = (
            _carried(self._ungraded, lattice),
            self._widening(degree, self._ratio(lattice)),
        )
        if layers:
            ungraded = ungraded.with_refined(
                [ungraded.dilated(x, layers) for x in ungraded.refined]
            )
        spec = SplineSpec(self.forecast.shape, ungraded, degree, self._disc.spec.penalty)
        graded = self.forecast.graded(spec, _POINTS_SHARE * target).mesh
        depths = self._edge_levels + at_edges[self._edge_part]
        graded = graded.with_refined(bands(self._edges, graded, degree, depths))
        if marked := self._marked(graded, degree, elsewhere[self._smooth_part]):
            ungraded, graded = ungraded.with_refined(marked), graded.with_refined(marked)
        return NextSpace(replace(spec, mesh=graded), replace(self.forecast, ungraded=ungraded))

    def _marked(self, mesh: Mesh, degree: int, halvings: Integers) -> list[Cells]:
        """The cells of a new mesh to halve, so that it is that much finer at each element."""
        levels = self._estimate.levels
        scale = (np.array(mesh.shape) / self._mesh.shape)[:, None]
        at = np.flatnonzero(halvings)
        at = at[mesh.locate(self._centres[:, at] * scale)[0] < (levels + halvings)[at]]
        levels, depths, centres = (
            np.concatenate(self._disc.comm.allgather(part), axis=-1)
            for part in (levels[at], (levels + halvings)[at], self._centres[:, at])
        )
        marked = []
        for level in range(depths.max(initial=0)):
            found = [mesh.cells(np.empty((3, 0)))]
            for own in np.unique(levels[(levels <= level) & (depths > level)]):
                count = math.ceil(scale.max() * 2.0 ** (level - own))
                offsets = (
                    (np.indices((count,) * 3).reshape(3, 1, -1) + 0.5) / count - 0.5
                ) / 2**own
                points = centres[:, (levels == own) & (depths > level), None] + offsets
                found.append(distinct(cells_at(points.reshape(3, -1) * scale, level)))
            # A finer B-spline is an unknown only if all its support has been halved.
            marked.append(mesh.dilated(np.concatenate(found), degree // 2))
        return marked

    def _are_at_points(self) -> Mask:
        """The elements whose errors are those of poles and tips, and fall with their grading."""
        levels, points = self._estimate.levels, self.forecast.corners.points
        near, units = np.zeros(len(levels), dtype=bool), self._mesh.to_grid_units(list(points))
        for point, level in zip(units.T, self._mesh.locate(units)[0], strict=True):
            reach = (_RING if level else _CORE) * 0.5**level
            near |= np.abs(self._centres.T - point).max(axis=1) < reach
        return near

    def _take_edge_errors(self, errors: Floats) -> Floats:
        """The errors of the segments, as (segments, modes). They are subtracted from `errors`.

        The error at an edge also shows in the indicators of its band, and falls there too when
        only the cells at the edge are halved.
        """
        edges, mesh, estimate = self._edges, self._mesh, self._estimate
        if not len(edges):
            return errors[:0]
        at, segment, distances = edges.nearest(mesh, estimate.levels, estimate.cells, _BAND)
        levels, worst = estimate.levels[at], errors[at].max(axis=1, initial=0)
        is_finest = levels >= self._edge_levels[segment]
        in_core, in_ring = distances < _CORE, is_finest & (distances < _RING)
        sums = [np.bincount(segment, worst * each, len(edges)) for each in (in_core, in_ring)]
        core, ring = self._smoothed(global_sum(self._disc.comm, sums).T).T
        shares = np.interp(core / (ring + 1e-300), [_SMOOTH_CORE, _SINGULAR_CORE], [0, 1])
        # At a slit, the edge's error also lies along the banks that its B-splines tie together.
        shares = np.maximum(shares, narrowness(edges))
        is_graded = self._are_graded[at]
        taken = errors[at] * (shares[segment] * (in_core | in_ring | is_graded))[:, None]
        errors[at] -= taken
        found = np.zeros((len(edges), errors.shape[1]))
        add_to_rows(found, segment, taken)
        # A cell's indicator depends on how it is cut, which the next level will not repeat.
        usual = (edges.lengths * 0.25 ** (edges.exponents * self._edge_levels))[:, None]
        smoothed = self._smoothed(np.hstack([usual, global_sum(self._disc.comm, found)]))
        return np.asarray(usual * smoothed[:, 1:] / smoothed[:, :1])

    def _smoothed(self, values: Floats) -> Floats:
        """For each segment, a weighted sum over those of a like exponent within about a cell."""
        edges = self._edges
        units = self._mesh.to_grid_units(list(edges.middles))[..., None]
        nodes = np.floor(units) + np.indices((2,) * 3).reshape(3, 1, -1)
        weights = (1 - np.abs(units - nodes)).prod(axis=0)[..., None]
        kinds = np.repeat(np.rint(6 / edges.exponents), 8)
        keys = row_keys(np.c_[nodes.reshape(3, -1).T, kinds].astype(np.int64))
        places = np.unique(keys, return_inverse=True)[1]
        sums = np.zeros((places.max() + 1, values.shape[1]))
        add_to_rows(sums, places, (weights * values[:, None]).reshape(len(places), -1))
        return np.asarray((weights * sums[places.reshape(-1, 8)]).sum(axis=1))

    def _edge_parts(self, errors: Floats) -> tuple[Integers, Parts, Floats]:
        """The part of each segment, the parts, and their `crowding`.

        Their `cells` count the thinnest bands.
        """
        edges, levels = self._edges, self._edge_levels
        cells = edges.lengths / self._mesh.lattice.cell_volume ** (1 / 3) * 2.0**levels
        orders = np.floor(50 * edges.exponents + 0.5).astype(np.int64)
        needed, factors = crowding(edges, self._mesh, levels)
        names = np.c_[levels, orders, needed, _bins(errors.max(axis=1, initial=0) / cells)]
        cells *= least_widening(edges) ** 2
        part, (levels, orders, needed, _), sums = _parts(MPI.COMM_SELF, names, np.c_[cells, errors])
        factors = np.bincount(part, factors * cells) / sums[:, 0]
        # Each further level leaves some error outside its band.
        errors, most = sums[:, 1:] * (1 + 2 * OUTSIDE_SHARE), self._mesh.deepest_level - 2 - levels
        ones = np.ones(len(levels))
        parts = Parts(levels, errors, sums[:, 0], orders / 25, ones, most.clip(0))
        return part, parts, np.array([needed, factors])

    def _smooth_parts(self, errors: Floats) -> tuple[Integers, Parts, Floats, Mask]:
        """The part of each element, the parts, their errors per volume, and which are graded."""
        disc, levels = self._disc, self._estimate.levels
        names = np.c_[levels, self._are_graded, _bins(errors.max(axis=1, initial=0))]
        sizes = np.c_[np.ones(len(levels)), errors]
        part, (levels, are_graded, bins), sums = _parts(disc.comm, names, sizes)
        volume = disc.pencil.cell_count * self.forecast.well_share
        densities = 2.0 ** (bins / _BINS_PER_OCTAVE) / SMOOTH_SAFETY * volume * 8.0**levels
        ones, most = np.ones(len(levels)), self._mesh.deepest_level - levels
        cells, orders = _MARGIN_CELLS * sums[:, 0], 2 * disc.spec.degree * ones
        parts = Parts(levels, sums[:, 1:], cells, orders, 3 * ones, most.clip(0, _MOST_HALVINGS))
        # An error above that of the edges and points themselves has some other cause.
        singular = global_sum(disc.comm, (self._estimate.local - errors).sum(axis=0)).max()
        in_grading = (are_graded > 0) & (parts.errors.max(axis=1) < singular)
        return part, parts, np.minimum(densities, 1), in_grading


def _bins(errors: Floats) -> Integers:
    return np.rint(_BINS_PER_OCTAVE * np.log2(np.maximum(errors, 1e-24))).astype(np.int64)


def _parts(comm: MPI.Comm, names: Integers, values: Floats) -> tuple[Integers, Integers, Floats]:
    """Of rows on all ranks: each own row's part, the parts' names, and the sums of their values."""
    every = distinct(np.concatenate(comm.allgather(distinct(names))))
    keys = row_keys(np.concatenate([every, names]))
    part = np.searchsorted(keys[: len(every)], keys[len(every) :])
    sums = np.zeros((len(every), values.shape[1]))
    add_to_rows(sums, part, values)
    return part, every.T, global_sum(comm, sums)


def _carried(mesh: Mesh, lattice: Lattice) -> Mesh:
    """The mesh on another grid of the same box, in which the same places are halved as often."""
    if lattice.shape == mesh.lattice.shape:
        return mesh
    plain, marked = Mesh(lattice, wrapped=mesh.wrapped), []
    scale = np.array(plain.shape) / mesh.shape
    steps = np.indices((math.ceil(scale.max()),) * 3).reshape(3, -1).T
    for cells in mesh.refined:
        # The new cells whose centres lie in each old one.
        first, stop = (np.ceil((cells + end) * scale - 0.5).astype(np.int64) for end in range(2))
        images = first[:, None] + steps
        marked.append(images[(images < stop[:, None]).all(axis=2)])
    return plain.with_refined(marked)
