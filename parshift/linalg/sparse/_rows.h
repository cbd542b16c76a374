/* How C reads a `Csr` of kernels.py, which is passed to a kernel as a pointer to this struct. */
#pragma once
#include "../_compiler.h"

typedef struct {
    int64_t height, width;
    int64_t doubles; /* In an entry: 1 if real, 2 for a pair or if complex, 4 for a complex pair. */
    const int64_t *starts;
    const int32_t *columns;
    const double *values;
    const int32_t *sources, *shifts; /* Null unless rows are shared. */
} Csr;

/* Entry e lies in the column `columns[e] + shift`, and begins at `values[doubles * e]`. */
typedef struct {
    int64_t count;
    const int32_t *columns;
    int64_t shift;
    const double *values;
} Row;

INLINE Row row_of(const Csr *matrix, int64_t i) {
    const int64_t stored = matrix->sources ? matrix->sources[i] : i;
    const int64_t start = matrix->starts[stored];
    return (Row){matrix->starts[stored + 1] - start, matrix->columns + start,
                 matrix->sources ? matrix->shifts[i] : 0, matrix->values + matrix->doubles * start};
}
