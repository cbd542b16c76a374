/* Small dense products, from which all the sum factorisations here are made. */
#pragma once
#include <stdlib.h>
#include <string.h>

#include "../linalg/_compiler.h"

#define UNROLLED _Pragma("GCC unroll 4")

INLINE int64_t eights(int64_t count) { return (count + 7) / 8; }

/* For arithmetic on any processor: an `Eight` that no register holds is ten times as slow. */
INLINE Four *halves(const Eight *vectors) { return (Four *)vectors; }
#define EACH_HALF UNROLLED for (int h = 0; h < 2; h++)

/* Some left factors: entry (r, k) of number b is at[b * batch + r * row + k * inner]. */
typedef struct {
    const double *at;
    int64_t batch, row, inner;
} Strided;

/* Where some products go: row r of number b begins at at[b * batch + r * row]. */
typedef struct {
    double *at;
    int64_t batch, row;
    enum { SET, ADD } how;
} Out;

/* A block of the product stays in registers while the sum runs. */
#define DEFINE_PRODUCTS(name, target, Vector)                                                      \
    INLINE void name##_block(int rows, int vectors, int64_t inner, int64_t width, const double *a, \
                             Strided left, const Vector *b, Vector *c, Out out) {                  \
        Vector sums[4][2] = {{{0}}};                                                               \
        for (int64_t k = 0; k < inner; k++, a += left.inner, b += width)                           \
            UNROLLED for (int r = 0; r < rows; r++) UNROLLED for (int v = 0; v < vectors; v++)     \
                sums[r][v] += a[r * left.row] * b[v];                                              \
        UNROLLED for (int r = 0; r < rows; r++) UNROLLED for (int v = 0; v < vectors; v++) {       \
            Vector *to = (Vector *)((double *)c + r * out.row) + v;                                \
            if (out.how == ADD) sums[r][v] += *to;                                                 \
            *to = sums[r][v];                                                                      \
        }                                                                                          \
    }                                                                                              \
    INLINE void name##_rows(int rows, int64_t inner, int64_t width, const double *a, Strided left, \
                            const Vector *b, Vector *c, Out out) {                                 \
        int64_t v = 0;                                                                             \
        for (; v + 2 <= width; v += 2)                                                             \
            name##_block(rows, 2, inner, width, a, left, b + v, c + v, out);                       \
        if (v < width) name##_block(rows, 1, inner, width, a, left, b + v, c + v, out);            \
    }                                                                                              \
    static target void name(int64_t count, int64_t rows, int64_t inner, int64_t width,             \
                            Strided left, const Vector *b, Out out) {                              \
        for (int64_t batch = 0; batch < count; batch++, b += inner * width)                        \
            for (int64_t r = 0, done; r < rows; r += done) {                                       \
                const double *a = left.at + batch * left.batch + r * left.row;                     \
                Vector *c = (Vector *)(out.at + batch * out.batch + r * out.row);                  \
                if (rows - r >= 4) name##_rows(done = 4, inner, width, a, left, b, c, out);        \
                else if (rows - r == 3) name##_rows(done = 3, inner, width, a, left, b, c, out);   \
                else name##_rows(done = 1, inner, width, a, left, b, c, out);                      \
            }                                                                                      \
    }
DEFINE_PRODUCTS(narrow_products, EXPORT, Four)
DEFINE_PRODUCTS(wide_products, ONLY_WIDE, Eight)

/* `count` products of a (rows, inner) matrix with one of (inner, `width` vectors). The right
 * factors follow each other in memory. */
INLINE void products(int64_t count, int64_t rows, int64_t inner, int64_t width, Strided left,
                     const Eight *right, Out out) {
    if (has_wide_registers()) wide_products(count, rows, inner, width, left, right, out);
    else narrow_products(count, rows, inner, 2 * width, left, (const Four *)right, out);
}

/* For products that follow each other in memory too. */
INLINE Out packed(Eight *at, int64_t rows, int64_t width, int adds) {
    return (Out){(double *)at, 8 * rows * width, 8 * width, adds ? ADD : SET};
}

typedef struct {
    Eight **begins;
    int64_t size;
} Part;

/* Working room in one allocation, for parts that are listed up to an empty one. */
static Eight *carve(const Part *parts, int is_cleared) {
    int64_t total = 1;
    for (const Part *part = parts; part->begins; part++) total += part->size;
    Eight *const room = aligned_alloc(sizeof(Eight), total * sizeof(Eight));
    if (!room) return 0;
    if (is_cleared) memset(room, 0, total * sizeof(Eight));
    for (Eight *next = room; parts->begins; next += parts++->size) *parts->begins = next;
    return room;
}
