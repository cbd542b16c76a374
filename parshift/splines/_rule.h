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
