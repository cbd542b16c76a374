/* How C reads a `Rule`, and arrays over its points. kernels.py lays these out.
 * There are always three axes and three spans. With fewer, the first ones have a single point and a
 * single, constant polynomial. */
#pragma once
#include "_dense.h"

/* Its value at a point of a patch is at[patch * stride + point * step]. Either may be 0. */
typedef struct {
    const double *at;
    int64_t stride, step;
} Field;

typedef struct {
    int64_t patches, dim, counts[3], axes[3];
    Field local[3];
} Rule;

INLINE double value_of(Field field, int64_t patch, int64_t point) {
    return field.at[patch * field.stride + point * field.step];
}

/* For tensors of `size` polynomials along each real axis: the size and the stride of each span. */
INLINE void lay_out(const Rule *rule, int64_t size, int64_t sizes[3], int64_t strides[3]) {
    for (int span = 0; span < 3; span++) {
        sizes[span] = span < 3 - rule->dim ? 1 : size;
        strides[span] = rule->axes[span] == 2 ? 1 : rule->axes[span] == 1 ? size : size * size;
    }
}

/* Row (order, a) of the table gets that derivative of B-spline a at a span's points. */
INLINE void tabulate(Field local, int64_t patch, int64_t points, int64_t size, int64_t orders,
                     const double *taylor, Eight *powers, Eight *table) {
    const int64_t width = eights(points);
    memset(powers + 2 * width - 1, 0, sizeof *powers);
    for (int64_t at = 0; at < points; at++)
        ((double *)(powers + width))[at] = value_of(local, patch, at) - 0.5;
    for (int64_t v = 0; v < 2 * width; v++) {
        Four power = {1, 1, 1, 1};
        const Four x = halves(powers + width)[v];
        for (int64_t k = 0; k < size; k++, power *= x) halves(powers + k * width)[v] = power;
    }
    const Strided left = {taylor, 0, size, 1};
    products(1, orders * size, size, width, left, powers, packed(table, 0, width, 0));
}
