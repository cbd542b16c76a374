/* Small dense products, from which all the sum factorisations here are made. */
#pragma once
#include <stdlib.h>
#include <string.h>

#include "../linalg/_compiler.h"

#define UNROLLED _Pragma("GCC unroll 4")

INLINE int64_t eights(int64_t count) { return (count + 7) / 8; }

/* Some left factors: entry (r, k) of number b is at[b * batch + r * row + k * inner]. */
typedef struct {
    const double *at;
    int64_t batch, row, inner;
} Strided;

/* A tile of the product stays in registers while the sum runs. */
#define DEFINE_PRODUCTS(name, Vector)                                                             \
    INLINE void name##_tile(int rows, int vectors, int64_t inner, int64_t width, const double *a, \
                            Strided left, const Vector *b, Vector *c, int adds) {                 \
        Vector sums[4][2];                                                                        \
        UNROLLED for (int r = 0; r < rows; r++) UNROLLED for (int v = 0; v < vectors; v++)        \
            sums[r][v] = adds ? c[r * width + v] : (Vector){0};                                   \
        for (int64_t k = 0; k < inner; k++, a += left.inner, b += width)                          \
            UNROLLED for (int r = 0; r < rows; r++) UNROLLED for (int v = 0; v < vectors; v++)    \
                sums[r][v] += a[r * left.row] * b[v];                                             \
        UNROLLED for (int r = 0; r < rows; r++) UNROLLED for (int v = 0; v < vectors; v++)        \
            c[r * width + v] = sums[r][v];                                                        \
    }                                                                                             \
    INLINE void name##_rows(int rows, int64_t inner, int64_t width, const double *a,              \
                            Strided left, const Vector *b, Vector *c, int adds) {                 \
        int64_t v = 0;                                                                            \
        for (; v + 2 <= width; v += 2)                                                            \
            name##_tile(rows, 2, inner, width, a, left, b + v, c + v, adds);                      \
        if (v < width) name##_tile(rows, 1, inner, width, a, left, b + v, c + v, adds);           \
    }                                                                                             \
    INLINE void name(int64_t count, int64_t rows, int64_t inner, int64_t width, Strided left,     \
                     const Vector *b, Vector *c, int adds) {                                      \
        for (int64_t batch = 0; batch < count; batch++, b += inner * width)                       \
            for (int64_t r = 0, done; r < rows; r += done, c += done * width) {                   \
                const double *a = left.at + batch * left.batch + r * left.row;                    \
                if (rows - r >= 4) name##_rows(done = 4, inner, width, a, left, b, c, adds);      \
                else if (rows - r == 3) name##_rows(done = 3, inner, width, a, left, b, c, adds); \
                else if (rows - r == 2) name##_rows(done = 2, inner, width, a, left, b, c, adds); \
                else name##_rows(done = 1, inner, width, a, left, b, c, adds);                    \
            }                                                                                     \
    }
DEFINE_PRODUCTS(narrow_products, Four)
DEFINE_PRODUCTS(wide_products, Eight)

/* `count` products of a (rows, inner) matrix with an (inner, width) one, which set `out` or are
 * added to it. The right factors follow each other in memory, and so do the products. */
static EXPORT_WIDE void products(int64_t count, int64_t rows, int64_t inner, int64_t width,
                                 Strided left, const Eight *right, Eight *out, int adds) {
    if (has_wide_registers()) wide_products(count, rows, inner, width, left, right, out, adds);
    else narrow_products(count, rows, inner, 2 * width, left, (const Four *)right, (Four *)out, adds);
}

typedef struct {
    Eight **begins;
    int64_t size;
} Part;

/* Working room in one allocation of zeros, for parts that are listed up to an empty one. */
static Eight *carve(const Part *parts) {
    int64_t total = 1;
    for (const Part *part = parts; part->begins; part++) total += part->size;
    Eight *const room = aligned_alloc(sizeof(Eight), total * sizeof(Eight));
    if (!room) return 0;
    memset(room, 0, total * sizeof(Eight));
    for (Eight *next = room; parts->begins; next += parts++->size) *parts->begins = next;
    return room;
}
