/* The loops of the Schwarz smoother for A − σM. kernels.py documents them.
 *
 * A block of vectors has `eights` times 8 columns, and each row of it is that many `Eight`s.
 * A dense matrix is padded to a multiple of 8, and held in panels of 8 columns: row m of panel J
 * is one `Eight`. Of the Cholesky factor U, panel J has only its rows 0 to 8 J + 7. */
#include <math.h>
#include <string.h>

#include "../../linalg/sparse/_rows.h"

/* Raised with kernels.py's whenever a signature changes, so that a stale build is never used. */
const int revision = 1;

#define FOR_EACH(index, count) _Pragma("GCC unroll 8") for (int index = 0; index < count; index++)

enum { AHEAD = 2 }; /* Rows. */

typedef float EightFloats __attribute__((vector_size(32), aligned(4), may_alias));

typedef struct {
    const Csr *own, *foreign;
    const int64_t *starts;  /* Of each block, in the next three arrays. */
    const int32_t *rows;    /* Of each member: a row of `own`, or after those one of `foreign`. */
    const int32_t *places;  /* Its row in a block of vectors. */
    double *scales;         /* What gives the block a unit diagonal. */
    int64_t *factor_starts; /* Of each block, in `factors`. Equal blocks share theirs. */
    EightFloats *factors;   /* U, with the reciprocals of its diagonal. */
} Blocks;

INLINE Row member_row(const Blocks *blocks, int64_t member) {
    const int64_t row = blocks->rows[member], own = blocks->own->height;
    return row < own ? row_of(blocks->own, row) : row_of(blocks->foreign, row - own);
}

INLINE int64_t panel_start(int64_t panel) { return 4 * panel * (panel + 1); }

/* UᵀU = K + εI, a tile of 8 by 8 at a time. Returns whether all pivots were positive. */
INLINE int cholesky(int64_t panels, const Eight *matrix, double epsilon, Eight *upper) {
    for (int64_t j = 0; j < panels; j++) {
        Eight *column = upper + panel_start(j);
        for (int64_t i = 0; i <= j; i++) {
            const double *left = (const double *)(upper + panel_start(i));
            Eight tile[8];
            FOR_EACH(r, 8) tile[r] = matrix[8 * (j * panels + i) + r];
            for (int64_t m = 0; m < 8 * i; m++)
                FOR_EACH(r, 8) tile[r] -= left[8 * m + r] * column[m];
            left += 64 * i;
            FOR_EACH(r, 8) {
                const double pivot = tile[r][r] + epsilon;
                if (i == j && !(pivot > 0)) return 0;
                const double reciprocal = i == j ? 1 / sqrt(pivot) : left[9 * r];
                column[8 * i + r] = tile[r] *= reciprocal;
                if (i == j) column[8 * i + r][r] = reciprocal;
                FOR_EACH(s, 8) if (s > r) tile[s] -= left[8 * r + s] * tile[r];
            }
        }
    }
    return 1;
}

/* Block b of A − σM, with a unit diagonal. `slots` is zero before and after. The entries of other
 * columns are written to the panel that precedes `matrix`, which spares a branch. */
INLINE int gather(const Blocks *blocks, int64_t b, double shift, int32_t *slots, Eight *matrix) {
    const int64_t first = blocks->starts[b], size = blocks->starts[b + 1] - first;
    const int64_t height = (size + 7) / 8 * 8;
    double *entries = (double *)(matrix - height), *scales = blocks->scales + first;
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
    for (int64_t j = 0; j < height; j += 8) {
        Eight across = {0};
        FOR_EACH(c, 8) if (j + c < size) across[c] = scales[j + c];
        for (int64_t i = 0; i < size; i++) matrix[j / 8 * height + i] *= scales[i] * across;
    }
    for (int64_t i = size; i < height; i++) entries[SLOT(i) + 8 * i] = 1;
    return is_positive;
}

/* `work` is three arrays of `room`, each for the largest block and one more panel. Rounding can
 * make a nearly singular block indefinite, so ε grows from `least` up to `most` until it is not. */
EXPORT_WIDE int factor(const Blocks *blocks, int64_t count, double shift, double least, double most,
                       int32_t *slots, int64_t room, Eight *work) {
    int64_t used = 0, last_panels = 0;
    const Eight *last = 0;
    Eight *upper = work + 2 * room;
    for (int64_t b = 0; b < count; b++) {
        const int64_t panels = (blocks->starts[b + 1] - blocks->starts[b] + 7) / 8;
        Eight *matrix = work + b % 2 * room + 8 * panels;
        if (!gather(blocks, b, shift, slots, matrix)) return 0;
        if (panels == last_panels && !memcmp(matrix, last, 8 * panels * panels * sizeof(Eight))) {
            blocks->factor_starts[b] = blocks->factor_starts[b - 1];
        } else {
            for (double epsilon = least; !cholesky(panels, matrix, epsilon, upper); epsilon *= 100)
                if (epsilon >= most) return 0;
            blocks->factor_starts[b] = used;
            for (int64_t m = 0; m < panel_start(panels); m++)
                blocks->factors[used++] = __builtin_convertvector(upper[m], EightFloats);
        }
        last = matrix, last_panels = panels;
    }
    return 1;
}

/* out = rhs − (row of A − σM) x. Several sums run side by side, since each addition has to wait
 * for the one before it. The `next` row is asked for meanwhile, or it would wait for memory. */
INLINE void row_residual(int eights, Row row, Row next, double shift, const Eight *x, const Eight *rhs,
                         Eight *out) {
    Eight sums[4][2] = {{{0}}};
    x += row.shift * eights;
    int64_t e = 0;
#define ADD(k, e)                                                                                 \
    FOR_EACH(w, eights)                                                                           \
    sums[k][w] += (row.values[2 * (e)] - shift * row.values[2 * (e) + 1]) *                       \
                  x[(int64_t)row.columns[e] * eights + w]
    for (; e + 4 <= row.count; e += 4) {
        __builtin_prefetch(next.values + 2 * e, 0, 2);
        __builtin_prefetch(next.columns + e, 0, 2);
        FOR_EACH(k, 4) ADD(k, e + k);
    }
    for (; e < row.count; e++) ADD(0, e);
    FOR_EACH(w, eights) out[w] = rhs[w] - (sums[0][w] + sums[1][w]) - (sums[2][w] + sums[3][w]);
}

/* y becomes (UᵀU)⁻¹ y. Each panel is converted into `wide` before it is used. */
INLINE void solve(int eights, int64_t panels, const EightFloats *upper, Eight *wide, Eight *y) {
    const double *u = (const double *)wide;
    Eight tile[8][2];
#define WIDEN(j)                                                                                  \
    for (int64_t m = 0; m < 8 * j + 8; m++)                                                       \
    wide[m] = __builtin_convertvector(upper[panel_start(j) + m], Eight)
#define EACH_ENTRY FOR_EACH(c, 8) FOR_EACH(w, eights)
    for (int64_t j = 0; j < panels; j++) {
        WIDEN(j);
        EACH_ENTRY tile[c][w] = y[(8 * j + c) * eights + w];
        for (int64_t m = 0; m < 8 * j; m++) {
            __builtin_prefetch(upper + panel_start(j + 1) + m, 0, 2);
            EACH_ENTRY tile[c][w] -= u[8 * m + c] * y[m * eights + w];
        }
        EACH_ENTRY {
            FOR_EACH(r, 8) if (r < c) tile[c][w] -= u[64 * j + 8 * r + c] * tile[r][w];
            y[(8 * j + c) * eights + w] = tile[c][w] *= u[64 * j + 9 * c];
        }
    }
    for (int64_t j = panels - 1; j >= 0; j--) {
        WIDEN(j);
        EACH_ENTRY tile[c][w] = y[(8 * j + c) * eights + w];
        EACH_ENTRY {
            const int r = 7 - c;
            FOR_EACH(s, 8) if (s > r) tile[r][w] -= u[64 * j + 8 * r + s] * tile[s][w];
            y[(8 * j + r) * eights + w] = tile[r][w] *= u[64 * j + 9 * r];
        }
        for (int64_t m = 0; m < 8 * j; m++) FOR_EACH(w, eights) {
            Eight sum = y[m * eights + w];
            FOR_EACH(c, 8) sum -= u[8 * m + c] * tile[c][w];
            y[m * eights + w] = sum;
        }
    }
}

INLINE void relax(int eights, const Blocks *blocks, int64_t b, double shift, Eight *x,
                  const Eight *rhs, Eight *work) {
    const int64_t first = blocks->starts[b], size = blocks->starts[b + 1] - first;
    const int64_t panels = (size + 7) / 8;
    const int32_t *places = blocks->places + first;
    const double *scales = blocks->scales + first;
    Eight *y = work + 8 * panels;
    for (int64_t i = 0; i < size; i++) {
        const Eight *given = rhs + (int64_t)places[i] * eights;
        const Row next = member_row(blocks, first + (i + AHEAD < size ? i + AHEAD : i));
        row_residual(eights, member_row(blocks, first + i), next, shift, x, given, y + i * eights);
        FOR_EACH(w, eights) y[i * eights + w] *= scales[i];
    }
    memset(y + size * eights, 0, (8 * panels - size) * eights * sizeof(Eight));
    solve(eights, panels, blocks->factors + blocks->factor_starts[b], work, y);
    for (int64_t i = 0; i < size; i++)
        FOR_EACH(w, eights) x[(int64_t)places[i] * eights + w] += scales[i] * y[i * eights + w];
}

/* Over the blocks from `start` to `stop`, which is left out, by steps of 1 or −1. */
EXPORT_WIDE void sweep(const Blocks *blocks, int64_t start, int64_t stop, double shift,
                       int64_t eights, Eight *x, const Eight *rhs, Eight *work) {
    for (int64_t b = start; b != stop; b += start < stop ? 1 : -1)
        eights == 1 ? relax(1, blocks, b, shift, x, rhs, work) : relax(2, blocks, b, shift, x, rhs, work);
}

EXPORT_WIDE void residual(const Csr *pair, double shift, int64_t eights, const Eight *x,
                          const Eight *rhs, Eight *out) {
    for (int64_t i = 0; i < pair->height; i++) {
        const Row row = row_of(pair, i), next = row_of(pair, i + AHEAD < pair->height ? i + AHEAD : i);
        eights == 1 ? row_residual(1, row, next, shift, x, rhs + i, out + i)
                    : row_residual(2, row, next, shift, x, rhs + 2 * i, out + 2 * i);
    }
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
