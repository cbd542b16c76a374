/* Loops over compressed sparse rows. kernels.py documents them and holds their SciPy twins.
 * Two of the headers add the loops of ldl.py and thin_products.py. */
#include <math.h>

#include "_rows.h"

/* Raised with kernels.py's whenever a signature changes, so that a stale build is never used. */
const int revision = 10;

#include "_ldl.h"
#include "_products.h"
#include "_thin_products.h"

/* Entries are asked for this many ahead, since the processor's own prefetch stops at each page. */
enum { AHEAD = 256 };

/* Products of `count` real matrices on one pattern with a block whose rows are `parts` vectors.
 * Several sums run side by side, since each addition has to wait for the one before it. */
#define DEFINE_MULTIPLY(name, Vector)                                                            \
    INLINE void name(int parts, int count, const Csr *matrix, int64_t first, const Vector *x,    \
                     Vector *out) {                                                              \
        const int64_t doubles = matrix->doubles, ways = parts * count > 2 ? 8 / parts / count : 4; \
        for (int64_t i = 0; i < matrix->height; i++) {                                           \
            const Row row = row_of(matrix, i);                                                   \
            const Vector *moved = x + row.shift * parts;                                         \
            const double *values = row.values + first;                                           \
            Vector sums[4][8] = {{{0}}};                                                         \
            int64_t e = 0;                                                                       \
            for (; e + ways <= row.count; e += ways) {                                           \
                __builtin_prefetch(values + doubles * (e + AHEAD));                              \
                __builtin_prefetch(row.columns + e + AHEAD);                                     \
                UNROLLED for (int k = 0; k < ways; k++)                                          \
                    UNROLLED for (int s = 0; s < parts * count; s++)                             \
                        sums[k][s] += values[doubles * (e + k) + s / parts]                      \
                                      * moved[(int64_t)row.columns[e + k] * parts + s % parts];  \
            }                                                                                    \
            for (; e < row.count; e++)                                                           \
                UNROLLED for (int s = 0; s < parts * count; s++)                                 \
                    sums[0][s] += values[doubles * e + s / parts]                                \
                                  * moved[(int64_t)row.columns[e] * parts + s % parts];          \
            UNROLLED for (int s = 0; s < parts * count; s++)                                     \
                out[(s / parts * matrix->height + i) * parts + s % parts] =                      \
                    (sums[0][s] + sums[1][s]) + (sums[2][s] + sums[3][s]);                       \
        }                                                                                        \
    }
#define UNROLLED _Pragma("GCC unroll 8")
DEFINE_MULTIPLY(multiply_fours, Four)
DEFINE_MULTIPLY(multiply_eights, Eight)

#define MULTIPLY(loop, parts) \
    (count == 1 ? loop(parts, 1, matrix, first, x, out) : loop(parts, 2, matrix, first, x, out))

static ONLY_WIDE void multiply_wide(const Csr *matrix, int64_t first, int64_t count, int64_t width,
                                    const Eight *x, Eight *out) {
    width == 8 ? MULTIPLY(multiply_eights, 1) : MULTIPLY(multiply_eights, 2);
}

/* The block has 4, 8 or 16 columns. The products with the matrices from `first` on follow each
 * other in `out`. */
EXPORT void multiply(const Csr *matrix, int64_t first, int64_t count, int64_t width, const void *x,
                     void *out) {
    if (width == 4) MULTIPLY(multiply_fours, 1);
    else if (has_wide_registers()) multiply_wide(matrix, first, count, width, x, out);
    else width == 8 ? MULTIPLY(multiply_fours, 2) : MULTIPLY(multiply_fours, 4);
}

/* A block in any layout. The steps are in bytes. */
typedef struct {
    char *at;
    int64_t row_step, column_step;
} Block;
#define ENTRY(x, i, j) (*(double *)((x).at + (i) * (x).row_step + (j) * (x).column_step))

/* Runs a statement on `used` columns j of each row i, in the order that suits the layout of x.
 * `ahead` runs first for each cache line of a later row, since a wide block has few in a page. */
#define FOR_PIECE(x, ahead, statement)                                     \
    if (x.row_step < x.column_step)                                        \
        for (int64_t top = 0; top < height; top += 128)                    \
            for (int64_t j = 0; j < used; j++)                             \
                for (int64_t i = top; i < least(top + 128, height); i++) { \
                    statement;                                             \
                }                                                          \
    else                                                                   \
        for (int64_t row = 0; row < height; row++) {                       \
            for (int64_t i = row + 16, j = 0; j <= used; j += 8) ahead;    \
            for (int64_t i = row, j = 0; j < used; j++) statement;         \
        }

/* Copies the first `used` columns into `width`, with each row scaled, for `multiply`. */
EXPORT void pack_scaled(int64_t height, int64_t used, int64_t width, const Block *block,
                        const double *scale, double *restrict packed) {
    const Block x = *block;
    if (used < width) memset(packed, 0, 8 * height * width);
    FOR_PIECE(x, __builtin_prefetch(&ENTRY(x, i, j)),
              packed[i * width + j] = scale[i] * ENTRY(x, i, j))
}

/* Sets those columns of blocks[1] to the scaled products, plus a multiple of blocks[0]. With
 * `shifts`, those multiples of blocks[2] are subtracted. */
EXPORT void unpack_scaled(int64_t height, int64_t used, int64_t width, const Block *blocks,
                          const double *scale, const double *packed, const double *multiple,
                          const double *shifts) {
    const Block x = blocks[0], out = blocks[1], mass = blocks[shifts ? 2 : 0];
    const double added = *multiple;
    FOR_PIECE(out, (__builtin_prefetch(&ENTRY(x, i, j)), __builtin_prefetch(&ENTRY(out, i, j))),
              ENTRY(out, i, j) = scale[i] * packed[i * width + j] + added * ENTRY(x, i, j)
                                 - (shifts ? shifts[j] * ENTRY(mass, i, j) : 0))
}

/* The rows of a real pair, each matrix apart, scaled on both sides and with new column numbers. */
EXPORT void scaled_rows(const Csr *matrix, const double *left, const double *right,
                        const int64_t *numbers, int32_t *restrict columns, double *restrict first,
                        double *restrict second) {
    for (int64_t i = 0, at = 0; i < matrix->height; i++) {
        const Row row = row_of(matrix, i);
        for (int64_t e = 0; e < row.count; e++, at++) {
            const int64_t column = row.columns[e] + row.shift;
            const double factor = left[i] * right[column];
            columns[at] = (int32_t)numbers[column];
            first[at] = factor * row.values[2 * e], second[at] = factor * row.values[2 * e + 1];
        }
    }
}

/* The product of a vector with the absolute values of the first of a real pair. */
EXPORT void absolute_sums(const Csr *matrix, const double *x, double *sums) {
    for (int64_t i = 0; i < matrix->height; i++) {
        const Row row = row_of(matrix, i);
        double sum = 0;
        for (int64_t e = 0; e < row.count; e++)
            sum += fabs(row.values[2 * e]) * x[row.columns[e] + row.shift];
        sums[i] = sum;
    }
}

/* Copies some rows, each with its columns where they lie. */
void copy_rows(const Csr *matrix, int64_t count, const int64_t *rows, int32_t *columns,
               double *values) {
    for (int64_t k = 0; k < count; k++) {
        const Row row = row_of(matrix, rows[k]);
        for (int64_t e = 0; e < row.count; e++) *columns++ = row.columns[e] + (int32_t)row.shift;
        memcpy(values, row.values, 8 * matrix->doubles * row.count);
        values += matrix->doubles * row.count;
    }
}

void mark_columns(const Csr *matrix, uint8_t *is_used) {
    for (int64_t i = 0; i < matrix->height; i++) {
        const Row row = row_of(matrix, i);
        for (int64_t e = 0; e < row.count; e++) is_used[row.columns[e] + row.shift] = 1;
    }
}

/* The stored columns and the shifts under new numbers. It fails if rows then cease to be alike. */
int renumber(const Csr *matrix, const int32_t *numbers, int32_t *columns, int32_t *shifts) {
    for (int64_t i = 0; i < matrix->height; i++) {
        const Row row = row_of(matrix, i);
        if (!row.shift) {
            int32_t *new = columns + (row.columns - matrix->columns);
            for (int64_t e = 0; e < row.count; e++) new[e] = numbers[row.columns[e]];
            continue;
        }
        const int32_t *moved = numbers + row.shift;
        shifts[i] = moved[row.columns[0]] - numbers[row.columns[0]];
        for (int64_t e = 1; e < row.count; e++)
            if (moved[row.columns[e]] - numbers[row.columns[e]] != shifts[i]) return 0;
    }
    return 1;
}

/* A counting sort: `order` gets the places of the keys, stably sorted. `next` is overwritten. */
void sort_keys(int64_t count, const int32_t *keys, int64_t *next, int64_t *order) {
    for (int64_t at = 0; at < count; at++) order[next[keys[at]]++] = at;
}
