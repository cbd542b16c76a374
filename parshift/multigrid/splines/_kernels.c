/* The loops of the Schwarz smoother for A − σM. kernels.py documents them.
 *
 * A block of vectors has `eights` times 8 columns. A dense matrix is padded to a multiple of 8, and
 * held in panels of 8 columns, each by rows. Of the Cholesky factor U, panel J has only its rows 0
 * to 8 J + 7. */
#include <math.h>
#include <string.h>

#include "../../linalg/sparse/_rows.h"

/* Raised with kernels.py's whenever a signature changes, so that a stale build is never used. */
const int revision = 3;

#define FOR_EACH(index, count) _Pragma("GCC unroll 8") for (int index = 0; index < count; index++)

enum { AHEAD = 2, GROUP = 16 }; /* Rows. */
enum { PIECE = 256 };          /* Entries of a row, for eight columns. */

typedef float EightFloats __attribute__((vector_size(32), aligned(4), may_alias));

/* A smaller entry of U is dropped, since products that underflow are very slow. */
static const float NEGLIGIBLE = 1e-18f;

/* A solution that is g times its residual leaves a new one of about 6e-8 g. If that were ignored, a
 * singular block could make of it an error of 6e-3 √g times the solution, in the energy norm. */
static const float MOST_GROWTH = 300;

typedef struct {
    const Csr *own, *foreign;
    const int64_t *starts;  /* Of each block, in the next three arrays. */
    const int32_t *rows;    /* Of each member: a row of `own`, or after those one of `foreign`. */
    const int32_t *places;  /* Its row in a block of vectors. */
    double *scales;         /* What gives the block a unit diagonal. */
    int64_t *factor_starts; /* Of each block, in `factors`. Equal blocks share theirs. */
    float *factors;         /* U, with the reciprocals of its diagonal. */
} Blocks;

INLINE Row member_row(const Blocks *blocks, int64_t member) {
    const int64_t row = blocks->rows[member], own = blocks->own->height;
    return row < own ? row_of(blocks->own, row) : row_of(blocks->foreign, row - own);
}

/* A row, and where its product goes. */
typedef struct {
    Row row;
    double *out;
} Task;

INLINE Row piece_of(Row row, int64_t piece, int64_t pieces) {
    if (pieces == 1) return row;
    const uint32_t count = (uint32_t)row.count, start = count * (uint32_t)piece / (uint32_t)pieces;
    const uint32_t stop = count * (uint32_t)(piece + 1) / (uint32_t)pieces;
    return (Row){stop - start, row.columns + start, row.shift, row.values + 2 * start};
}

INLINE int64_t panel_start(int64_t panel) { return 32 * panel * (panel + 1); }

/* Block b of A − σM, with a unit diagonal. `slots` is zero before and after. The entries of other
 * columns are written to the panel that precedes `matrix`, which spares a branch. */
INLINE int gather(const Blocks *blocks, int64_t b, double shift, int32_t *slots, double *matrix) {
    const int64_t first = blocks->starts[b], size = blocks->starts[b + 1] - first;
    const int64_t height = (size + 7) / 8 * 8;
    double *entries = matrix - 8 * height, *scales = blocks->scales + first;
    memset(matrix, 0, height * height * sizeof(double));
#define SLOT(j) (((j) / 8 + 1) * height * 8 + (j) % 8)
    for (int64_t j = 0; j < size; j++) slots[blocks->places[first + j]] = SLOT(j);
    int is_positive = 1;
    for (int64_t i = 0; i < size; i++) {
        const Row row = member_row(blocks, first + i);
        const int32_t *slot = slots + row.shift;
        for (int64_t e = 0; e < row.count; e++)
            entries[slot[row.columns[e]] + 8 * i] = row.values[2 * e] - shift * row.values[2 * e + 1];
        is_positive &= entries[SLOT(i) + 8 * i] > 0;
        scales[i] = 1 / sqrt(entries[SLOT(i) + 8 * i]);
    }
    for (int64_t j = 0; j < size; j++) slots[blocks->places[first + j]] = 0;
    for (int64_t j = 0; j < height; j += 4) {
        Four across = {0}, *column = (Four *)(entries + SLOT(j));
        FOR_EACH(c, 4) if (j + c < size) across[c] = scales[j + c];
        for (int64_t i = 0; i < size && i < j + 8; i++) column[2 * i] *= scales[i] * across;
    }
    for (int64_t i = size; i < height; i++) entries[SLOT(i) + 8 * i] = 1;
    return is_positive;
}

/* y becomes (UᵀU)⁻¹ y. A tile of it has as many rows as eight registers hold. */
INLINE void solve(int eights, int64_t height, const float *upper, EightFloats *y) {
    const int rows = 8 / eights;
    EightFloats tile[8][2];
#define EACH_ENTRY FOR_EACH(c, rows) FOR_EACH(w, eights)
    for (int64_t j = 0; j < height; j += rows) {
        const float *u = upper + panel_start(j / 8) + j % 8, *next = upper + panel_start(j / 8 + 1);
        EACH_ENTRY tile[c][w] = y[(j + c) * eights + w];
        for (int64_t m = 0; m < j; m++) {
            __builtin_prefetch(next + 8 * m, 0, 2);
            EACH_ENTRY tile[c][w] -= u[8 * m + c] * y[m * eights + w];
        }
        EACH_ENTRY {
            FOR_EACH(r, rows) if (r < c) tile[c][w] -= u[8 * (j + r) + c] * tile[r][w];
            y[(j + c) * eights + w] = tile[c][w] *= u[8 * (j + c) + c];
        }
    }
    for (int64_t j = height - rows; j >= 0; j -= rows) {
        const float *u = upper + panel_start(j / 8) + j % 8;
        EACH_ENTRY tile[c][w] = y[(j + c) * eights + w];
        EACH_ENTRY {
            const int r = rows - 1 - c;
            FOR_EACH(s, rows) if (s > r) tile[r][w] -= u[8 * (j + r) + s] * tile[s][w];
            y[(j + r) * eights + w] = tile[r][w] *= u[8 * (j + r) + r];
        }
        for (int64_t m = 0; m < j; m++) FOR_EACH(w, eights) {
            EightFloats sum = y[m * eights + w];
            FOR_EACH(c, rows) sum -= u[8 * m + c] * tile[c][w];
            y[m * eights + w] = sum;
        }
    }
}

/* Adds the solution for block b's residuals to x. Each column is divided by its largest
 * entry meanwhile, which keeps it within the range of single precision. Returns whether the residual
 * that is left may be taken as 0. */
INLINE int correct(int eights, const Blocks *blocks, int64_t b, double *restrict residuals,
                   float *restrict y, double *restrict x) {
    const int64_t first = blocks->starts[b], size = blocks->starts[b + 1] - first;
    const int64_t height = (size + 7) / 8 * 8, width = 8 * eights;
    double largest[16], reciprocals[16];
#define EACH_COLUMN for (int c = 0; c < width; c++)
    EACH_COLUMN largest[c] = 1e-300;
    for (int64_t i = 0; i < size; i++) EACH_COLUMN {
        const double entry = fabs(residuals[i * width + c] *= blocks->scales[first + i]);
        largest[c] = entry > largest[c] ? entry : largest[c];
    }
    EACH_COLUMN reciprocals[c] = 1 / largest[c];
    for (int64_t i = 0; i < size; i++)
        EACH_COLUMN y[i * width + c] = (float)(residuals[i * width + c] * reciprocals[c]);
    memset(y + size * width, 0, (height - size) * width * sizeof *y);
    solve(eights, height, blocks->factors + blocks->factor_starts[b], (EightFloats *)y);
    for (int64_t i = 0; i < size; i++) {
        double *to = x + blocks->places[first + i] * width;
        const double scale = blocks->scales[first + i];
        EACH_COLUMN to[c] += scale * largest[c] * y[i * width + c];
    }
    int is_large = 0;
    for (int64_t m = 0; m < height * width; m++) is_large |= fabsf(y[m]) > MOST_GROWTH;
    return !is_large;
}

#define Vector Four
#define NAMED(name) narrow_##name
#define TARGET EXPORT
#include "_blocks.h"
#define Vector Eight
#define NAMED(name) wide_##name
#define TARGET ONLY_WIDE
#include "_blocks.h"
#define WIDEST(name) (has_wide_registers() ? wide_##name : narrow_##name)

/* `work` is three arrays of `room`, each for the largest block and one more panel. Rounding can
 * make a nearly singular block indefinite, so ε grows from `least` up to `most` until it is not. */
EXPORT int factor(const Blocks *blocks, int64_t count, double shift, double least, double most,
                  int32_t *slots, int64_t room, double *work) {
    int64_t used = 0, last_panels = 0;
    const double *last = 0;
    double *upper = work + 2 * room;
    for (int64_t b = 0; b < count; b++) {
        const int64_t panels = (blocks->starts[b + 1] - blocks->starts[b] + 7) / 8;
        double *matrix = work + b % 2 * room + 64 * panels;
        if (!gather(blocks, b, shift, slots, matrix)) return 0;
        if (panels == last_panels && !memcmp(matrix, last, 64 * panels * panels * sizeof *last)) {
            blocks->factor_starts[b] = blocks->factor_starts[b - 1];
        } else {
            double epsilon = least;
            for (; !WIDEST(cholesky)(panels, matrix, epsilon, upper); epsilon *= 100)
                if (epsilon >= most) return 0;
            float *factors = blocks->factors + (blocks->factor_starts[b] = used);
            for (int64_t m = 0; m < panel_start(panels); m++) factors[m] = (float)upper[m];
            for (int64_t m = 0; m < panel_start(panels); m++)
                factors[m] = fabsf(factors[m]) < NEGLIGIBLE ? 0 : factors[m];
            used += panel_start(panels);
        }
        last = matrix, last_panels = panels;
    }
    return 1;
}

/* Over the blocks from `start` to `stop`, which is left out, by steps of 1 or −1. */
void sweep(const Blocks *blocks, int64_t start, int64_t stop, double shift, int64_t eights,
           double *x, const double *rhs, double *residuals, float *y) {
    for (int64_t b = start, solved = -1; b != stop; b += start < stop ? 1 : -1)
        solved = WIDEST(relax)(blocks, b, solved, shift, eights, x, rhs, residuals, y) ? b : -1;
}

void residual(const Csr *pair, double shift, int64_t eights, const double *x, const double *rhs,
              double *out) {
    WIDEST(residual)(pair, shift, eights, x, rhs, out);
}

/* By bisection in each row. */
void masses(const Csr *pair, int64_t count, const int64_t *rows, const int64_t *columns,
            double *out) {
    for (int64_t k = 0; k < count; k++) {
        const Row row = row_of(pair, rows[k]);
        const int64_t wanted = columns[k] - row.shift;
        int64_t low = 0;
        for (int64_t left = row.count; left > 1; left -= left / 2)
            low += row.columns[low + left / 2] <= wanted ? left / 2 : 0;
        out[k] = row.count && row.columns[low] == wanted ? row.values[2 * low + 1] : 0;
    }
}
