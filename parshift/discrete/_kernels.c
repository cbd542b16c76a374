/* Stencil loops over blocks of vectors. kernels.py documents them and holds their numpy twins.
 *
 * A block is row-major, so a row's columns fill a SIMD register and the stencil is read once
 * for all of them. Neighbour numbers from `rows` upwards point into the ghost block. */
#include <stddef.h>
#include <stdint.h>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) \
    && !defined(__INTEL_COMPILER) && !defined(__NVCOMPILER)
/* Chosen at load time: login and compute nodes often differ. */
#define EXPORT __attribute__((target_clones("avx2", "default")))
#else
#define EXPORT
#endif
#define INLINE static inline __attribute__((always_inline))

typedef struct {
    int64_t rows, directions;
    const int32_t *neighbours;
    const void *conductance, *potential, *mass;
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

/* The single-precision loops of the V-cycle, once for each block width. */
#define CYCLE_KERNELS(W, Row)                                                                  \
    INLINE void defect_rows##W(const Stencil *s, int directions, int relax, int64_t start,     \
                               int64_t stop, const Row *x, const Row *ghosts,                  \
                               const Row *shifts, const Row *rhs, Row *out) {                  \
        const int64_t n = s->rows;                                                             \
        const int32_t *neighbours = s->neighbours;                                             \
        const float *conductance = s->conductance, *potential = s->potential, *mass = s->mass; \
        const Row shift = *shifts;                                                             \
        for (int64_t i = start; i < stop; i++) {                                               \
            const Row own = x[i], reaction = potential[i] - shift * mass[i];                   \
            Row flux = {0};                                                                    \
            float diagonal = 0;                                                                \
            for (int k = 0; k < directions; k++) {                                             \
                const int64_t j = neighbours[k * n + i];                                       \
                const float c = conductance[k * n + i];                                        \
                flux += c * (own - *NEIGHBOUR(x, ghosts, j, n, 1));                            \
                diagonal += c;                                                                 \
            }                                                                                  \
            const Row defect = rhs[i] - flux - reaction * own;                                 \
            out[i] = relax ? own + defect / (diagonal + reaction) : defect;                    \
        }                                                                                      \
    }                                                                                          \
    EXPORT void defect##W(const Stencil *s, int64_t relax, int64_t start, int64_t stop,        \
                          const Row *x, const Row *ghosts, const Row *shifts, const Row *rhs,  \
                          Row *out) {                                                          \
        if (s->directions == 4)                                                                \
            defect_rows##W(s, 4, relax, start, stop, x, ghosts, shifts, rhs, out);             \
        else if (s->directions == 6)                                                           \
            defect_rows##W(s, 6, relax, start, stop, x, ghosts, shifts, rhs, out);             \
        else defect_rows##W(s, 2, relax, start, stop, x, ghosts, shifts, rhs, out);            \
    }                                                                                          \
    EXPORT void spread##W(const Stencil *s, int64_t axes, int64_t keep, int64_t start,         \
                          int64_t stop, const float *weights, Row *x, const Row *ghosts) {     \
        const int64_t n = s->rows;                                                             \
        const int32_t *neighbours = s->neighbours;                                             \
        const float *conductance = s->conductance;                                             \
        for (int64_t i = start; i < stop; i++) {                                               \
            Row sum = {0};                                                                     \
            if (keep) sum = x[i];                                                              \
            for (int k = 0; k < 6; k++) {                                                      \
                if (!(axes >> (k / 2) & 1)) continue;                                          \
                const int64_t j = neighbours[k * n + i];                                       \
                sum += conductance[k * n + i] * *NEIGHBOUR(x, ghosts, j, n, 1);                \
            }                                                                                  \
            x[i] = weights[i] * sum;                                                           \
        }                                                                                      \
    }

typedef float Row2 __attribute__((vector_size(8), aligned(4)));
typedef float Row4 __attribute__((vector_size(16), aligned(4)));
typedef float Row8 __attribute__((vector_size(32), aligned(4)));
CYCLE_KERNELS(1, float)
CYCLE_KERNELS(2, Row2)
CYCLE_KERNELS(4, Row4)
CYCLE_KERNELS(8, Row8)

/* target[:, to[k]] = keep * target[:, to[k]] + factors[k] * source[:, from[k]] */
EXPORT void move_columns(int64_t rows, int64_t count, int64_t keep, const double *factors,
                         const double *source, int64_t source_width, const int64_t *from,
                         double *restrict target, int64_t target_width, const int64_t *to) {
    for (int64_t i = 0; i < rows; i++, source += source_width, target += target_width)
        for (int64_t k = 0; k < count; k++)
            target[to[k]] = (keep ? target[to[k]] : 0) + factors[k] * source[from[k]];
}
