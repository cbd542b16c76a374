/* Products of a thin block with a large basis. thin_products.py documents them. */
#include "_lanes.h"

/* The rows are taken in pieces, so that the block stays in the cache. A tile of TILE of its rows by
 * a few of the basis fills the registers. One that reaches past the last row repeats that row. */
enum { PIECE = 2048, DOTTED = 3, COMBINED = 4 };

#define FOR_EACH_TILE(step)                                 \
    for (int64_t start = 0; start < length; start += PIECE) \
        for (int64_t b = 0; b < many; b += step)            \
            for (int64_t a = 0; a < few; a += TILE)

/* The tiles that share some rows of the basis take turns to ask for the next ones, in steps of
 * `pace` bytes for each `count` entries of their own. */
#define PREPARE_PREFETCH(rows, count)                                                  \
    const int64_t tiles = (few + TILE - 1) / TILE, pace = 8 * count / tiles;           \
    const char *ahead = (const char *)(basis + (b + rows) * length + start             \
                                       + a / TILE * (stop - start) / tiles)
#define PREFETCH(rows)                                                  \
    FOR_EACH(q, rows) __builtin_prefetch(ahead + 8 * q * length, 0, 2); \
    ahead += pace

/* Each product is added to `out`, of the shape (few, many). */
EXPORT void row_products(int64_t few, int64_t many, int64_t length, const double *x,
                         const double *basis, double *out) {
    FOR_EACH_TILE(DOTTED) {
        const int64_t stop = least(start + PIECE, length);
        const double *left[TILE], *right[DOTTED];
        FOR_EACH(p, TILE) left[p] = x + least(a + p, few - 1) * length;
        FOR_EACH(q, DOTTED) right[q] = basis + least(b + q, many - 1) * length;
        PREPARE_PREFETCH(DOTTED, 4);
        Four sums[TILE][DOTTED] = {{{0}}};
        int64_t i = start;
        for (; i + 4 <= stop; i += 4) {
            PREFETCH(DOTTED);
            FOR_EACH(p, TILE) FOR_EACH(q, DOTTED)
                sums[p][q] += *(const Four *)(left[p] + i) * *(const Four *)(right[q] + i);
        }
        FOR_EACH(p, TILE) FOR_EACH(q, DOTTED) {
            double sum = (sums[p][q][0] + sums[p][q][1]) + (sums[p][q][2] + sums[p][q][3]);
            for (int64_t j = i; j < stop; j++) sum += left[p][j] * right[q][j];
            if (a + p < few && b + q < many) out[(a + p) * many + b + q] += sum;
        }
    }
}

/* `coefficients` has the shape (few, many). */
EXPORT void subtract_combinations(int64_t few, int64_t many, int64_t length, double *x,
                                  const double *coefficients, const double *basis) {
    FOR_EACH_TILE(COMBINED) {
        const int64_t stop = least(start + PIECE, length);
        const double *right[COMBINED];
        double *left[TILE], weights[TILE][COMBINED];
        FOR_EACH(p, TILE) left[p] = x + least(a + p, few - 1) * length;
        FOR_EACH(q, COMBINED) right[q] = basis + least(b + q, many - 1) * length;
        FOR_EACH(p, TILE) FOR_EACH(q, COMBINED)
            weights[p][q] = b + q < many ? coefficients[least(a + p, few - 1) * many + b + q] : 0;
        PREPARE_PREFETCH(COMBINED, LANES);
        int64_t i = start;
        for (; i + LANES <= stop; i += LANES) {
            PREFETCH(COMBINED);
            /* All loads come before the stores, so a repeated row is changed only once. */
            Four sums[TILE][PARTS];
            FOR_EACH(p, TILE) copy(PARTS, sums[p], (Four *)(left[p] + i));
            FOR_EACH(q, COMBINED) FOR_EACH(p, TILE)
                subtract_multiple(PARTS, sums[p], weights[p][q], (const Four *)(right[q] + i));
            FOR_EACH(p, TILE) copy(PARTS, (Four *)(left[p] + i), sums[p]);
        }
        for (; i < stop; i++)
            FOR_EACH(p, TILE) FOR_EACH(q, COMBINED)
                if (a + p < few) left[p][i] -= weights[p][q] * right[q][i];
    }
}
