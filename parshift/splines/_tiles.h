/* The sum of the element matrices of a tile, by sum factorisation. See element_sums.py. */
#include "_dense.h"
#include "_pattern.h"

typedef double Two __attribute__((vector_size(16), aligned(8), may_alias));

/* Along each axis, a tile's matrix is a band, which is stored as one vector. An element adds to a
 * `window` of it, which moves by `step` from one cell to the next. `places` is (reach, reach), and
 * has the place in the band for each two of the tile's B-splines. */
typedef struct {
    int64_t cells[3], splines[3], polynomials[3], window[3], step, reach;
    const int64_t *places;
} Shape;

/* A term of A or of M: its table along each axis, and a tensor of moments for each slot that has
 * the term. Terms that agree along the first axes are neighbours. */
typedef struct {
    int64_t matrix;
    const Eight *tables[3];
    const double *moments;
    const uint8_t *has_slot;
} Term;

/* The rows that are being summed. `positions` has a number for each column, and for −1. */
typedef struct {
    const int32_t *stored;
    const int64_t *starts;
    const int32_t *columns;
    Two *values;
    int64_t *positions;
} Sums;

/* The slot in each cell of a box, and the test and trial function at each index, or −1. The cells
 * in use begin at `corner`, and the band of those is (band[0], band[1], band[2] vectors). */
typedef struct {
    int32_t *slots, *tests, *trials;
    int64_t corner[3], extent[3], band[3];
} Tile;

INLINE int64_t cell_at(const Shape *shape, const int64_t corner[3], int64_t i, int64_t j,
                       int64_t k) {
    return ((corner[0] + i) * shape->cells[1] + corner[1] + j) * shape->cells[2] + corner[2] + k;
}

/* Where a line of B-splines along z begins. */
INLINE int64_t line_at(const Shape *shape, const int64_t corner[3], int64_t i, int64_t j) {
    return ((corner[0] + i) * shape->reach + corner[1] + j) * shape->reach + corner[2];
}

static void measure_band(const Shape *shape, const int64_t extent[3], int64_t band[3]) {
    for (int axis = 0; axis < 3; axis++)
        band[axis] = (extent[axis] - 1) * shape->step + shape->window[axis];
    band[2] = eights(band[2] - shape->window[2] + 8 * eights(shape->window[2]));
}

/* Puts a pair into the tile, unless its cell is taken or a B-spline there is another's copy. */
static int join(const Shape *shape, Tile *tile, const int64_t cell[3], int64_t slot,
                const int32_t *tests, const int32_t *trials) {
    const int64_t *n = shape->splines;
    int32_t *place = tile->slots + cell_at(shape, cell, 0, 0, 0), clashes = *place >= 0;
    for (int writes = 0; writes < 2 && !clashes; writes++)
        for (int64_t i = 0, a = 0; i < n[0]; i++)
            for (int64_t j = 0; j < n[1]; j++) {
                int32_t *one = tile->tests + line_at(shape, cell, i, j);
                int32_t *other = tile->trials + line_at(shape, cell, i, j);
                for (int64_t k = 0; k < n[2]; k++, a++)
                    if (writes) one[k] = tests[a], other[k] = trials[a];
                    else if (one[k] >= 0) clashes |= (one[k] ^ tests[a]) | (other[k] ^ trials[a]);
            }
    if (!clashes) *place = (int32_t)slot;
    return !clashes;
}

/* The end of the terms that agree with the first in their matrix, and along the first axes. */
static const Term *group_end(const Term *first, const Term *end, int axes) {
    const Term *term = first;
    while (term < end && term->matrix == first->matrix
           && !memcmp(term->tables, first->tables, axes * sizeof *term->tables))
        term++;
    return term;
}

/* Sums some terms over a line of cells along z. Returns 0 if none has any of them. */
static int sum_line(const Shape *shape, const Tile *tile, int64_t i, int64_t j, const Term *first,
                    const Term *end, Eight *line) {
    const int64_t *n = shape->polynomials, rows = n[0] * n[1];
    int is_used = 0;
    for (int64_t k = 0; k < tile->extent[2]; k++) {
        const int64_t slot = tile->slots[cell_at(shape, tile->corner, i, j, k)];
        for (const Term *term = first; slot >= 0 && term < end; term++) {
            if (!term->has_slot[slot]) continue;
            if (!is_used++) memset(line, 0, rows * tile->band[2] * sizeof *line);
            const Strided moments = {term->moments + slot * rows * n[2], 0, n[2], 1};
            const Out window = {(double *)line + k * shape->step, 0, 8 * tile->band[2], ADD};
            products(1, rows, n[2], eights(shape->window[2]), moments, term->tables[2], window);
        }
    }
    return is_used;
}

/* The bands of A and M. Each line is summed before its contraction along y, and each plane before
 * that along x, so those cost little for each element. */
static void contract(const Shape *shape, const Tile *tile, const Term *terms, const Term *end,
                     Eight *line, Eight *plane, Eight *bands) {
    const int64_t *n = shape->polynomials, *window = shape->window, step = shape->step;
    const int64_t width = tile->band[2], area = tile->band[1] * width;
    const int64_t padded = 8 * eights(window[2]);
    memset(bands, 0, 2 * tile->band[0] * area * sizeof *bands);
    for (int64_t i = 0; i < tile->extent[0]; i++)
        for (const Term *x = terms, *x_end; x < end; x = x_end) {
            x_end = group_end(x, end, 1);
            int is_used = 0;
            for (const Term *y = x, *y_end; y < x_end; y = y_end) {
                y_end = group_end(y, end, 2);
                for (int64_t j = 0; j < tile->extent[1]; j++) {
                    if (!sum_line(shape, tile, i, j, y, y_end, line)) continue;
                    if (!is_used++) memset(plane, 0, n[0] * area * sizeof *plane);
                    const Strided table = {(const double *)y->tables[1], 0, 1, padded};
                    Eight *band = plane + j * step * width;
                    const Out out = {(double *)band, 8 * area, 8 * width, ADD};
                    products(n[0], window[1], n[1], width, table, line, out);
                }
            }
            const Strided table = {(const double *)x->tables[0], 0, 1, padded};
            Eight *band = bands + (x->matrix * tile->band[0] + i * step) * area;
            const Out out = {(double *)band, 0, 8 * area, ADD};
            if (is_used) products(1, window[0], n[0], area, table, plane, out);
        }
}

static void add_diagonals(const Shape *shape, const Tile *tile, const int64_t cell[3], double value,
                          double *band) {
    const int64_t *n = shape->splines, width = 8 * tile->band[2], area = tile->band[1] * width;
    const int64_t *corner = tile->corner;
    for (int64_t i = cell[0] - corner[0]; i < cell[0] - corner[0] + n[0]; i++)
        for (int64_t j = cell[1] - corner[1]; j < cell[1] - corner[1] + n[1]; j++)
            for (int64_t k = cell[2] - corner[2]; k < cell[2] - corner[2] + n[2]; k++)
                band[shape->step * (i * area + j * width + k)] += value;
}

/* Adds the bands to the rows. Two B-splines that share no element have exactly 0 there, so it does
 * not matter that the position of such a column is left over from another row. */
static void scatter(const Shape *shape, const Tile *tile, const double *stiffness, Sums sums) {
    const int64_t width = 8 * tile->band[2], area = tile->band[1] * width, reach = shape->reach;
    const double *mass = stiffness + tile->band[0] * area;
    int64_t *restrict positions = sums.positions + 1, size[3], at[3], low[3], high[3];
    for (int axis = 0; axis < 3; axis++) size[axis] = tile->extent[axis] + shape->splines[axis] - 1;
    for (at[0] = 0; at[0] < size[0]; at[0]++)
        for (at[1] = 0; at[1] < size[1]; at[1]++)
            for (at[2] = 0; at[2] < size[2]; at[2]++) {
                const int32_t *tests = tile->tests + line_at(shape, tile->corner, at[0], at[1]);
                const int64_t test = tests[at[2]];
                if (test < 0 || sums.stored[test] < 0) continue;
                const int64_t *ends = sums.starts + sums.stored[test];
                for (int64_t e = ends[0], stop = ends[1]; e < stop; e++)
                    positions[sums.columns[e]] = e;
                for (int axis = 0; axis < 3; axis++) {
                    const int64_t n = shape->splines[axis];
                    low[axis] = at[axis] < n ? 0 : at[axis] - n + 1;
                    high[axis] = at[axis] + n < size[axis] ? at[axis] + n : size[axis];
                }
                const int64_t *along_z = shape->places + at[2] * reach;
                for (int64_t i = low[0]; i < high[0]; i++)
                    for (int64_t j = low[1]; j < high[1]; j++) {
                        const int32_t *trials = tile->trials + line_at(shape, tile->corner, i, j);
                        const int64_t line = shape->places[at[0] * reach + i] * area
                                             + shape->places[at[1] * reach + j] * width;
                        for (int64_t k = low[2]; k < high[2]; k++)
                            sums.values[positions[trials[k]]] +=
                                (Two){stiffness[line + along_z[k]], mass[line + along_z[k]]};
                    }
            }
}

/* The pairs from `firsts[box]` on lie in one box, in the given `cells` of it, and have the moments
 * and the diagonal of their `slots`. Where B-splines are split, a box needs several tiles.
 * `tile_of` holds zeros. Returns 0 for lack of memory. */
int add_tiles(const Pairs *pairs, const int64_t (*cells)[3], const int64_t *slots, int64_t boxes,
              const int64_t *firsts, const Shape *shape, int64_t count, const Term *terms,
              const double *diagonals, int32_t *tile_of, const Sums *sums) {
    const int64_t *n = shape->polynomials, reach = shape->reach, *sides = shape->cells;
    const int64_t cell_count = sides[0] * sides[1] * sides[2];
    const int64_t indices = (sides[0] + shape->splines[0] - 1) * reach * reach;
    int64_t most[3];
    measure_band(shape, sides, most);
    Eight *numbers, *line, *plane, *bands;
    Eight *const room = carve((Part[]){
        {&numbers, eights(cell_count + 2 * indices)}, {&line, n[0] * n[1] * most[2]},
        {&plane, n[0] * most[1] * most[2]}, {&bands, 2 * most[0] * most[1] * most[2]}, {0}}, 0);
    if (!room) return 0;
    int32_t *const words = (int32_t *)numbers;
    Tile tile = {words, words + cell_count, words + cell_count + indices};
    for (int64_t box = 0; box < boxes; box++)
        for (int64_t left = firsts[box + 1] - firsts[box], round = 1; left; round++) {
            memset(words, -1, (cell_count + 2 * indices) * sizeof *words);
            int64_t last[3] = {0};
            memcpy(tile.corner, sides, sizeof tile.corner);
            for (int64_t k = firsts[box]; k < firsts[box + 1]; k++) {
                const int32_t *tests = functions_of(pairs, pairs->tests[k]);
                const int32_t *trials = functions_of(pairs, pairs->trials[k]);
                if (tile_of[k] || !join(shape, &tile, cells[k], slots[k], tests, trials)) continue;
                tile_of[k] = (int32_t)round, left--;
                for (int axis = 0; axis < 3; axis++) {
                    if (cells[k][axis] < tile.corner[axis]) tile.corner[axis] = cells[k][axis];
                    if (cells[k][axis] > last[axis]) last[axis] = cells[k][axis];
                }
            }
            for (int axis = 0; axis < 3; axis++)
                tile.extent[axis] = last[axis] + 1 - tile.corner[axis];
            measure_band(shape, tile.extent, tile.band);
            contract(shape, &tile, terms, terms + count, line, plane, bands);
            for (int64_t k = firsts[box]; k < firsts[box + 1]; k++)
                if (tile_of[k] == round && diagonals[slots[k]])
                    add_diagonals(shape, &tile, cells[k], diagonals[slots[k]], (double *)bands);
            scatter(shape, &tile, (double *)bands, *sums);
        }
    free(room);
    return 1;
}
