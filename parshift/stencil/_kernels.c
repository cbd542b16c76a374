/* Stencil loops over blocks of vectors. kernels.py documents them and holds their numpy twins.
 *
 * A block is row-major, so the stencil is read once for all of its columns. Neighbour numbers
 * from `rows` upwards point into the ghost block. runs.py describes the stencil's form. */
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) \
    && !defined(__INTEL_COMPILER) && !defined(__NVCOMPILER)
/* Chosen at load time: login and compute nodes often differ. */
#define EXPORT __attribute__((target_clones("avx2", "default")))
#else
#define EXPORT
#endif
#define INLINE static inline __attribute__((always_inline))

/* Raised with kernels.py's whenever a signature changes, so that a stale build is never used. */
const int revision = 6;

enum { WALL = -1 };
enum Kernel { APPLY, DEFECT, RELAX, TRANSFER };

/* A coefficient has an entry for each row if it varies within runs, and else one for each run. */
typedef struct {
    int64_t rows, directions, runs, conductance_varies, reaction_varies;
    const int32_t *starts, *neighbours;
    const void *conductances, *potentials, *masses;
} Stencil;

static int64_t run_of(const Stencil *s, int64_t row) {
    int64_t low = 0, high = s->runs;
    while (high - low > 1) {
        const int64_t middle = (low + high) / 2;
        if (s->starts[middle] <= row) low = middle;
        else high = middle;
    }
    return low;
}

#define REAL double
#define LANES 4
#define TYPED(name) name##_double
#include "_sweep.h"

#define REAL float
#define LANES 8
#define TYPED(name) name##_float
#include "_sweep.h"

/* `out` holds only the rows from `start` on. */
EXPORT void apply(const Stencil *s, int64_t width, int64_t start, int64_t stop, const double *x,
                  const double *ghosts, const double *shifts, double *out) {
    double cyclic[width + 4];
    for (int64_t w = 0; w < width + 4; w++) cyclic[w] = shifts[w % width];
    const Operands_double op = {s, x, ghosts, cyclic, .out = out, .first_out = start};
    sweep_any_double(op, APPLY, width, start, stop);
}

/* As in kernels.py. */
enum {
    STAGE_RELAX_FROM_ZERO, STAGE_RELAX, STAGE_DEFECT,
    STAGE_SPREAD, STAGE_COLLECT, STAGE_CORRECT
};
typedef struct { int64_t stage, start, stop, axes; } Task;

EXPORT void sweep(const Stencil *s, int64_t width, int64_t count, const Task *tasks, float *x,
                  const float *ghosts, const float *shifts, const float *rhs, const float *weights,
                  float *work) {
    for (const Task *task = tasks; task < tasks + count; task++) {
        const int64_t stage = task->stage, start = task->start, stop = task->stop;
        if (stage == STAGE_CORRECT) {
#pragma GCC ivdep
            for (int64_t e = start * width; e < stop * width; e++) x[e] += work[e];
        } else if (stage == STAGE_SPREAD || stage == STAGE_COLLECT) {
            const Operands_float op = {s, work, ghosts, .weights = weights, .out = work,
                                       .axes = task->axes, .keep = stage == STAGE_COLLECT};
            sweep_any_float(op, TRANSFER, width, start, stop);
        } else if (stage == STAGE_DEFECT) {
            const Operands_float op = {s, x, ghosts, shifts, rhs, .out = work};
            sweep_any_float(op, DEFECT, width, start, stop);
        } else {
            const Operands_float op = {s, x, ghosts, shifts, rhs, .out = x,
                                       .is_zero = stage == STAGE_RELAX_FROM_ZERO};
            sweep_any_float(op, RELAX, width, start, stop);
        }
    }
}

/* Copies of one item of `size` bytes. */
INLINE void fill(char *out, const char *item, int64_t size, int64_t count) {
    if (size == 1) memset(out, *item, count);
    else if (size == 4) for (int64_t i = 0; i < count; i++) memcpy(out + 4 * i, item, 4);
    else if (size == 8) for (int64_t i = 0; i < count; i++) memcpy(out + 8 * i, item, 8);
    else for (int64_t i = 0; i < count; i++) memcpy(out + size * i, item, size);
}

EXPORT void per_row(const Stencil *s, int64_t start, int64_t stop, int64_t size,
                    const char *values, char *restrict out) {
    for (int64_t r = run_of(s, start), i = start; i < stop; i = s->starts[++r])
        fill(out + (i - start) * size, values + r * size, size,
             (s->starts[r + 1] < stop ? s->starts[r + 1] : stop) - i);
}

EXPORT void at_neighbours(const Stencil *s, int64_t direction, int64_t start, int64_t stop,
                          int64_t size, const char *values, const char *ghosts, const char *wall,
                          char *restrict out) {
    for (int64_t r = run_of(s, start), i = start; i < stop; i = s->starts[++r]) {
        const int64_t count = (s->starts[r + 1] < stop ? s->starts[r + 1] : stop) - i;
        const int64_t first = s->neighbours[direction * s->runs + r], j = first + i - s->starts[r];
        const char *source = j < s->rows ? values + j * size : ghosts + (j - s->rows) * size;
        if (first == WALL) fill(out + (i - start) * size, wall, size, count);
        else memcpy(out + (i - start) * size, source, count * size);
    }
}

INLINE void move_width(int64_t rows, int width, int add, int64_t count, int64_t stride,
                       const int64_t *columns, const double *factors, double *restrict block,
                       float *restrict narrow) {
    int64_t at[8];
    double by[8];
    for (int w = 0; w < width; w++)
        at[w] = columns[w < count ? w : 0], by[w] = w < count ? factors[w] : 0;
    for (int64_t i = 0; i < rows; i++, block += stride, narrow += width)
#pragma GCC unroll 8
        for (int w = 0; w < width; w++) {
            if (!add) narrow[w] = by[w] * block[at[w]];
            else if (w < count) block[at[w]] += by[w] * narrow[w];
        }
}

INLINE void move_columns(int64_t rows, int64_t width, int add, int64_t count, int64_t stride,
                         const int64_t *columns, const double *factors, double *block,
                         float *narrow) {
    if (width == 1) move_width(rows, 1, add, count, stride, columns, factors, block, narrow);
    else if (width == 2) move_width(rows, 2, add, count, stride, columns, factors, block, narrow);
    else if (width == 4) move_width(rows, 4, add, count, stride, columns, factors, block, narrow);
    else move_width(rows, 8, add, count, stride, columns, factors, block, narrow);
}

EXPORT void take_columns(int64_t rows, int64_t stride, int64_t width, int64_t count,
                         const int64_t *columns, const double *factors, double *block, float *out) {
    move_columns(rows, width, 0, count, stride, columns, factors, block, out);
}

EXPORT void add_columns(int64_t rows, int64_t stride, int64_t width, int64_t count,
                        const int64_t *columns, const double *factors, double *block,
                        float *terms) {
    move_columns(rows, width, 1, count, stride, columns, factors, block, terms);
}

INLINE void map_width(int64_t rows, int width, int64_t count, int64_t sum, const int32_t *map,
                      float *restrict fine, float *restrict coarse) {
    for (int64_t i = 0; i < rows; i++) {
        if (map[i] >= count) continue;
        float *one = fine + i * width, *other = coarse + (int64_t)map[i] * width;
        if (sum) for (int w = 0; w < width; w++) other[w] += one[w];
        else for (int w = 0; w < width; w++) one[w] = other[w];
    }
}

/* coarse[map[i]] += fine[i] if `sum` is set, and otherwise fine[i] = coarse[map[i]] */
EXPORT void map_rows(int64_t rows, int64_t width, int64_t count, int64_t sum, const int32_t *map,
                     float *fine, float *coarse) {
    if (width == 1) map_width(rows, 1, count, sum, map, fine, coarse);
    else if (width == 2) map_width(rows, 2, count, sum, map, fine, coarse);
    else if (width == 4) map_width(rows, 4, count, sum, map, fine, coarse);
    else map_width(rows, 8, count, sum, map, fine, coarse);
}

typedef float Eight __attribute__((vector_size(32), aligned(4), may_alias));

/* `groups` sums of eight entries go side by side, since each addition waits for the one before. */
INLINE void combine_rows(int groups, int64_t count, int width, const float *basis,
                         const float *factors, Eight *restrict target) {
    Eight sums[8];
#pragma GCC unroll 8
    for (int g = 0; g < groups; g++) sums[g] = target[g];
    for (int64_t k = 0; k < count; k++) {
        Eight by, column;
#pragma GCC unroll 8
        for (int lane = 0; lane < 8; lane++) by[lane] = factors[k * width + lane % width];
        if (width == 8) by = *(const Eight *)(factors + 8 * k);
#pragma GCC unroll 8
        for (int g = 0; g < groups; g++) {
#pragma GCC unroll 8
            for (int lane = 0; lane < 8; lane++)
                column[lane] = basis[(8 * g + lane) / width * count + k];
            sums[g] += width == 8 ? basis[g * count + k] * by : column * by;
        }
    }
#pragma GCC unroll 8
    for (int g = 0; g < groups; g++) target[g] = sums[g];
}

INLINE void combine(int64_t rows, int64_t count, int width, const float *basis,
                    const float *factors, float *target) {
    int64_t i = 0;
    for (; i + 8 <= rows; i += 8)
        combine_rows(width, count, width, basis + i * count, factors, (Eight *)(target + i * width));
    for (; i < rows; i++)
        for (int64_t k = 0; k < count; k++)
            for (int w = 0; w < width; w++)
                target[i * width + w] += basis[i * count + k] * factors[k * width + w];
}

EXPORT void add_product(int64_t rows, int64_t count, int64_t width, const float *basis,
                        const float *factors, float *target) {
    if (width == 1) combine(rows, count, 1, basis, factors, target);
    else if (width == 2) combine(rows, count, 2, basis, factors, target);
    else if (width == 4) combine(rows, count, 4, basis, factors, target);
    else combine(rows, count, 8, basis, factors, target);
}

INLINE void scale_width(int64_t rows, int width, const float *factors, const float *block,
                        float *restrict out) {
    for (int64_t i = 0; i < rows; i++)
        for (int w = 0; w < width; w++) out[i * width + w] = factors[i] * block[i * width + w];
}

EXPORT void scaled_rows(int64_t rows, int64_t width, const float *factors, const float *block,
                        float *out) {
    if (width == 1) scale_width(rows, 1, factors, block, out);
    else if (width == 2) scale_width(rows, 2, factors, block, out);
    else if (width == 4) scale_width(rows, 4, factors, block, out);
    else scale_width(rows, 8, factors, block, out);
}

/* The factors are given for eight entries in a row, which is a whole number of rows. */
EXPORT void blend(int64_t entries, const float *restrict own, float *restrict target,
                  const float *restrict other, const float *restrict source) {
    int64_t e = 0;
    for (; e + 8 <= entries; e += 8)
        for (int w = 0; w < 8; w++) target[e + w] = own[w] * target[e + w] + other[w] * source[e + w];
    for (int w = 0; e + w < entries; w++)
        target[e + w] = own[w] * target[e + w] + other[w] * source[e + w];
}
