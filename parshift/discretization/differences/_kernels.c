/* Stencil loops over blocks of vectors. kernels.py documents them and holds their numpy twins.
 *
 * A block is row-major, so the stencil is read once for all of its columns. Neighbour numbers
 * from `rows` upwards point into the ghost block.
 *
 * Away from walls, consecutive rows have consecutive neighbours. Such a run needs no neighbour
 * numbers, nor the coefficients that are constant along it, and fills SIMD lanes at any width. */
#include <stdint.h>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) \
    && !defined(__INTEL_COMPILER) && !defined(__NVCOMPILER)
/* Chosen at load time: login and compute nodes often differ. */
#define EXPORT __attribute__((target_clones("avx2", "default")))
#else
#define EXPORT
#endif
#define INLINE static inline __attribute__((always_inline))

/* Raised with kernels.py's whenever a signature changes, so that a stale build is never used. */
const int revision = 4;

/* Eight floats fill an AVX2 register. A shorter run would not repay its set-up. Time only. */
enum { LANES = 8, SHORTEST_RUN = 4 };
/* What is constant along a run. The reaction is the diagonal term, potential - shift * mass. */
enum { SAME_CONDUCTANCE = 1, SAME_REACTION = 2 };

typedef struct {
    int32_t start, stop, same;
} Run;

typedef struct {
    int64_t rows, directions, run_count;
    const int32_t *neighbours;
    const void *conductance, *potential, *mass;
    const Run *runs;
} Stencil;

#define NEIGHBOUR(x, ghosts, j, n, width) \
    ((j) < (n) ? (x) + (j) * (width) : (ghosts) + ((j) - (n)) * (width))

/* Differences come first: they are exact for smooth vectors, where a diagonal would cancel. */
INLINE void apply_rows(const Stencil *s, int directions, int64_t width, const double *x,
                       const double *ghosts, const double *shifts, double *restrict out) {
    const int64_t n = s->rows;
    const int32_t *neighbours = s->neighbours;
    const double *conductance = s->conductance, *potential = s->potential, *mass = s->mass;
    for (int64_t i = 0; i < n; i++) {
        const double *own = x + i * width, *other[6];
        double c[6];
        for (int k = 0; k < directions; k++) {
            int64_t j = neighbours[k * n + i];
            other[k] = NEIGHBOUR(x, ghosts, j, n, width);
            c[k] = conductance[k * n + i];
        }
        for (int64_t w = 0; w < width; w++) {
            double sum = 0;
            for (int k = 0; k < directions; k++) sum += c[k] * (own[w] - other[k][w]);
            out[i * width + w] = sum + (potential[i] - shifts[w] * mass[i]) * own[w];
        }
    }
}

INLINE void apply_width(const Stencil *s, int directions, int64_t width, const double *x,
                        const double *ghosts, const double *shifts, double *out) {
    if (width == 1) apply_rows(s, directions, 1, x, ghosts, shifts, out);
    else if (width == 2) apply_rows(s, directions, 2, x, ghosts, shifts, out);
    else apply_rows(s, directions, width, x, ghosts, shifts, out);
}

EXPORT void apply(const Stencil *s, int64_t width, const double *x, const double *ghosts,
                  const double *shifts, double *out) {
    if (s->directions == 2) apply_width(s, 2, width, x, ghosts, shifts, out);
    else if (s->directions == 4) apply_width(s, 4, width, x, ghosts, shifts, out);
    else apply_width(s, 6, width, x, ghosts, shifts, out);
}

/* target[:, to[k]] = keep * target[:, to[k]] + factors[k] * source[:, from[k]] */
EXPORT void move_columns(int64_t rows, int64_t count, int64_t keep, const double *factors,
                         const double *source, int64_t source_width, const int64_t *from,
                         double *restrict target, int64_t target_width, const int64_t *to) {
    for (int64_t i = 0; i < rows; i++, source += source_width, target += target_width)
        for (int64_t k = 0; k < count; k++)
            target[to[k]] = (keep ? target[to[k]] : 0) + factors[k] * source[from[k]];
}

/* The rest is the V-cycle's, in single precision. */

/* Fills `runs`, which has room for rows / SHORTEST_RUN, and says how many there are. */
EXPORT int find_runs(const Stencil *s, Run *runs) {
    const int64_t n = s->rows;
    const float *conductance = s->conductance, *potential = s->potential, *mass = s->mass;
    int count = 0;
    for (int64_t start = 0, stop; start < n; start = stop) {
        int same = SAME_CONDUCTANCE | SAME_REACTION;
        for (stop = start + 1; stop < n; stop++) {
            int follows = 1, alike = 1;
            for (int64_t at = stop; at < s->directions * n; at += n) {
                follows &= (s->neighbours[at] == s->neighbours[at - 1] + 1)
                           & (s->neighbours[at] < n);
                alike &= conductance[at] == conductance[at - 1];
            }
            if (!follows) break;
            if (!alike) same &= ~SAME_CONDUCTANCE;
            if (potential[stop] != potential[start] || mass[stop] != mass[start])
                same &= ~SAME_REACTION;
        }
        if (stop - start >= SHORTEST_RUN) runs[count++] = (Run){start, stop, same};
    }
    return count;
}

typedef float Lanes __attribute__((vector_size(4 * LANES)));
typedef float Unaligned __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
#define AT(pointer) (*(Unaligned *)(pointer))
#define ALL(value) ((Lanes){0} + (value))
#define EIGHT(f, p, w) \
    ((Lanes){f(p, w, 0), f(p, w, 1), f(p, w, 2), f(p, w, 3), f(p, w, 4), f(p, w, 5), f(p, w, 6), \
             f(p, w, 7)})
#define OF_ROW(p, w, lane) (p)[(lane) / (w)]
#define OF_COLUMN(p, w, lane) (p)[(lane) % (w)]
/* One value per row, or one per column, laid over the lanes of a block `w` wide. */
#define BY_ROW(p, w) EIGHT(OF_ROW, p, w)
#define BY_COLUMN(p, w) EIGHT(OF_COLUMN, p, w)

enum Kernel { DEFECT, RELAX, TRANSFER };

typedef struct {
    const Stencil *stencil;
    const float *x, *ghosts, *shifts, *rhs, *weights;
    float *out;
    int axes, keep;
} Operands;

INLINE void scalar_rows(const Operands op, enum Kernel kernel, int directions, int width,
                        int64_t start, int64_t stop) {
    const Stencil *s = op.stencil;
    const int64_t n = s->rows;
    const float *conductance = s->conductance, *potential = s->potential, *mass = s->mass;
    for (int64_t i = start; i < stop; i++) {
        float own[LANES], sum[LANES], diagonal = 0;
        for (int w = 0; w < width; w++) own[w] = op.x[i * width + w], sum[w] = 0;
#pragma GCC unroll 6
        for (int k = 0; k < directions; k++) {
            if (kernel == TRANSFER && !(op.axes >> (k / 2) & 1)) continue;
            const int64_t j = s->neighbours[k * n + i];
            const float c = conductance[k * n + i];
            const float *other = NEIGHBOUR(op.x, op.ghosts, j, n, width);
            for (int w = 0; w < width; w++)
                sum[w] += c * (kernel == TRANSFER ? other[w] : own[w] - other[w]);
            diagonal += c;
        }
        for (int w = 0; w < width; w++) {
            if (kernel == TRANSFER) {
                sum[w] = op.weights[i] * (op.keep ? own[w] + sum[w] : sum[w]);
                continue;
            }
            const float reaction = potential[i] - op.shifts[w] * mass[i];
            const float defect = op.rhs[i * width + w] - sum[w] - reaction * own[w];
            sum[w] = kernel == RELAX ? own[w] + defect / (diagonal + reaction) : defect;
        }
        for (int w = 0; w < width; w++) op.out[i * width + w] = sum[w];
    }
}

/* The same arithmetic as scalar_rows on as much of a run as fills lanes; says where it stopped. */
INLINE int64_t simd_rows(const Operands op, enum Kernel kernel, int directions, int width, int same,
                         int64_t start, int64_t stop) {
    const Stencil *s = op.stencil;
    const int64_t n = s->rows, step = LANES / width;
    const float *conductance = s->conductance, *potential = s->potential, *mass = s->mass;
    const Lanes shifts = kernel == TRANSFER ? ALL(0) : BY_COLUMN(op.shifts, width);
    Lanes c[6] = {0}, reaction = potential[start] - shifts * mass[start];
    int64_t offsets[6], i;
    for (int k = 0; k < directions; k++) {
        offsets[k] = (s->neighbours[k * n + start] - start) * width;
        c[k] = ALL(conductance[k * n + start]);
    }
    for (i = start; i + step <= stop; i += step) {
        const float *x = op.x + i * width;
        Lanes own = AT(x), sum = ALL(0), diagonal = ALL(0);
#pragma GCC unroll 6
        for (int k = 0; k < directions; k++) {
            if (kernel == TRANSFER && !(op.axes >> (k / 2) & 1)) continue;
            if (!(same & SAME_CONDUCTANCE)) c[k] = BY_ROW(conductance + k * n + i, width);
            const Lanes other = AT(x + offsets[k]);
            sum += c[k] * (kernel == TRANSFER ? other : own - other);
            diagonal += c[k];
        }
        if (kernel == TRANSFER) {
            AT(op.out + i * width) = BY_ROW(op.weights + i, width) * (op.keep ? own + sum : sum);
            continue;
        }
        if (!(same & SAME_REACTION))
            reaction = BY_ROW(potential + i, width) - shifts * BY_ROW(mass + i, width);
        const Lanes defect = AT(op.rhs + i * width) - sum - reaction * own;
        AT(op.out + i * width) = kernel == RELAX ? own + defect / (diagonal + reaction) : defect;
    }
    return i;
}

INLINE void sweep(const Operands op, enum Kernel kernel, int directions, int width, int64_t start,
                  int64_t stop) {
    const Run *run = op.stencil->runs, *end = run + op.stencil->run_count;
    while (run < end && run->stop <= start) run++;
    for (;; run++) {
        const int last = run == end || run->start >= stop;
        const int64_t from = last ? stop : run->start > start ? run->start : start;
        scalar_rows(op, kernel, directions, width, start, from);
        if (last) return;
        const int64_t to = run->stop < stop ? run->stop : stop;
        if (run->same == (SAME_CONDUCTANCE | SAME_REACTION))
            start = simd_rows(op, kernel, directions, width, SAME_CONDUCTANCE | SAME_REACTION,
                              from, to);
        else if (run->same & SAME_CONDUCTANCE)
            start = simd_rows(op, kernel, directions, width, SAME_CONDUCTANCE, from, to);
        else start = simd_rows(op, kernel, directions, width, 0, from, to);
    }
}

/* These two turn run-time sizes into constants, so that each case gets a loop of its own. */
INLINE void sweep_width(const Operands op, enum Kernel kernel, int directions, int64_t width,
                        int64_t start, int64_t stop) {
    if (width == 1) sweep(op, kernel, directions, 1, start, stop);
    else if (width == 2) sweep(op, kernel, directions, 2, start, stop);
    else if (width == 4) sweep(op, kernel, directions, 4, start, stop);
    else sweep(op, kernel, directions, 8, start, stop);
}

INLINE void sweep_any(const Operands op, enum Kernel kernel, int64_t width, int64_t start,
                      int64_t stop) {
    if (op.stencil->directions == 2) scalar_rows(op, kernel, 2, width, start, stop);
    else if (op.stencil->directions == 4) sweep_width(op, kernel, 4, width, start, stop);
    else sweep_width(op, kernel, 6, width, start, stop);
}

EXPORT void defect(const Stencil *s, int64_t width, const float *x, const float *ghosts,
                   const float *shifts, const float *rhs, float *out) {
    sweep_any((Operands){s, x, ghosts, shifts, rhs, .out = out}, DEFECT, width, 0, s->rows);
}

EXPORT void relax(const Stencil *s, int64_t width, int64_t start, int64_t stop, float *x,
                  const float *ghosts, const float *shifts, const float *rhs) {
    sweep_any((Operands){s, x, ghosts, shifts, rhs, .out = x}, RELAX, width, start, stop);
}

EXPORT void transfer(const Stencil *s, int64_t width, int64_t start, int64_t stop, float *x,
                     const float *ghosts, const float *weights, int64_t axes, int64_t keep) {
    const Operands op = {s, x, ghosts, .weights = weights, .out = x, .axes = axes, .keep = keep};
    sweep_any(op, TRANSFER, width, start, stop);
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

INLINE void combine_rows(int64_t rows, int64_t count, int width, const float *basis,
                         const float *factors, float *restrict target) {
    for (int64_t i = 0; i < rows; i++) {
        float sum[LANES] = {0};
        for (int64_t k = 0; k < count; k++)
            for (int w = 0; w < width; w++) sum[w] += basis[i * count + k] * factors[k * width + w];
        for (int w = 0; w < width; w++) target[i * width + w] += sum[w];
    }
}

/* target += basis @ factors */
EXPORT void add_product(int64_t rows, int64_t count, int64_t width, const float *basis,
                        const float *factors, float *target) {
    if (width == 1) combine_rows(rows, count, 1, basis, factors, target);
    else if (width == 2) combine_rows(rows, count, 2, basis, factors, target);
    else if (width == 4) combine_rows(rows, count, 4, basis, factors, target);
    else combine_rows(rows, count, 8, basis, factors, target);
}
