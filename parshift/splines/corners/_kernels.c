/* The values and the integrals of corner functions, several functions at a time. kernels.py
 * documents the arguments, and has the NumPy twins. */
#include "../_rule.h"
#include "_elementary.h"

/* Raised with kernels.py's whenever a signature changes, so that a stale build is never used. */
const int revision = 1;

/* As `Parameters` in kernels.py. */
enum { X, Y, SCALE, RADIAL, ANGULAR, SIZE, PHASE, RAMP_X, RISE_X, RAMP_Y, RISE_Y, CORNER, UNIT, COUNT };
/* The derivatives, as in `DERIVATIVES`. */
enum { VALUE, DX, DY, DXX, DXY, DYY };

/* 3t² − 2t³ and its derivatives. */
INLINE void window(Four ramp, Four rise, double local, Four w[3]) {
    const Four t = ramp + rise * local;
    w[0] = t * t * (3 - 2 * t), w[1] = 6 * rise * t * (1 - t), w[2] = rise * rise * (6 - 12 * t);
}

/* s − Qs becomes w (s − Qs), by Leibniz's rule. */
INLINE void apply_window(int64_t order, const Four a[3], const Four b[3], Four e[6]) {
    if (order > 1) {
        e[DXY] = a[0] * (b[0] * e[DXY] + b[1] * e[DX]) + a[1] * (b[0] * e[DY] + b[1] * e[VALUE]);
        e[DXX] = b[0] * (a[0] * e[DXX] + 2 * a[1] * e[DX] + a[2] * e[VALUE]);
        e[DYY] = a[0] * (b[0] * e[DYY] + 2 * b[1] * e[DY] + b[2] * e[VALUE]);
    }
    if (order > 0) {
        e[DX] = b[0] * (a[0] * e[DX] + a[1] * e[VALUE]);
        e[DY] = a[0] * (b[0] * e[DY] + b[1] * e[VALUE]);
    }
    e[VALUE] *= a[0] * b[0];
}

/* One patch's points, and where the values of four functions at them go. */
typedef struct {
    const Rule *rule;
    int64_t patch, order;
    double aspect;
    const double *offsets; /* From the corner that the patch ends in, or NULL. */
    const Four *splines;   /* Qs and its derivatives, as every other one. */
    Four *work, *out;
    int64_t point_step, derivative_step;
} Quartet;

/* `is_apex` is negative for the functions of the corner that the patch ends in. */
INLINE void evaluate(const Quartet *quartet, const Four *p, const Four *near, const Four *is_apex) {
    const Quartet q = *quartet;
    const Field across = q.rule->local[1], up = q.rule->local[2];
    const int64_t lines = q.rule->counts[1], height = q.rule->counts[2], all = lines * height;
    const int derivatives = (q.order + 1) * (q.order + 2) / 2;
    Four *const x = q.work, *const y = x + all, *const sizes = y + all, *const angles = sizes + all;
    Four *const sines = angles + all, *const cosines = sines + all;
    int has_window = 0;
    for (int lane = 0; lane < 4; lane++) has_window |= p[RISE_X][lane] || p[RISE_Y][lane];

    /* Short loops let the processor overlap the series of several points. */
    for (int64_t line = 0, at = 0; line < lines; line++)
        for (int64_t k = 0; k < height; k++, at++) {
            x[at] = p[X] + p[SCALE] * value_of(across, q.patch, line);
            y[at] = p[Y] + p[SCALE] * value_of(up, q.patch, at);
            if (q.offsets) {
                x[at] = where_negative(*is_apex, p[UNIT] * q.offsets[2 * at], x[at]);
                y[at] = where_negative(*is_apex, p[UNIT] * q.offsets[2 * at + 1], y[at]);
            }
            y[at] *= q.aspect;
            sizes[at] = logarithm(x[at] * x[at] + y[at] * y[at] + 1e-300);
        }
    for (int64_t at = 0; at < all; at++) angles[at] = arctangent(y[at], x[at]);
    for (int64_t at = 0; at < all; at++) sizes[at] = p[SIZE] * exponential(p[RADIAL] / 2 * sizes[at]);
    for (int64_t at = 0; at < all; at++) {
        const Four turns = nearest_whole((*near - angles[at]) * (M_1_PI / 2));
        sine_and_cosine(p[ANGULAR] * (angles[at] + 2 * M_PI * turns) + p[PHASE], sines + at, cosines + at);
    }

    const Four sx = p[SCALE], sy = p[SCALE] * q.aspect;
    const Four radial = p[RADIAL] * p[RADIAL] / 2, angular = p[ANGULAR] * p[ANGULAR] / 2;
    for (int64_t line = 0, at = 0; line < lines; line++)
        for (int64_t k = 0; k < height; k++, at++) {
            Four e[6] = {sizes[at] * cosines[at]}, a[3], b[3];
            if (q.order > 0) {
                const Four inverse = 1 / (x[at] * x[at] + y[at] * y[at] + 1e-300);
                const Four u = x[at] * inverse, v = y[at] * inverse;
                const Four outward = p[RADIAL] * e[VALUE], around = p[ANGULAR] * sizes[at] * sines[at];
                e[DX] = sx * (outward * u + around * v);
                e[DY] = sy * (outward * v - around * u);
                if (q.order > 1) {
                    const Four mean = (radial - angular) * e[VALUE] * inverse;
                    const Four straight = (radial + angular) * e[VALUE] - outward;
                    const Four skew = (p[RADIAL] - 1) * around, cosine = u * u - v * v, sine = 2 * u * v;
                    e[DXX] = sx * sx * (mean + straight * cosine + skew * sine);
                    e[DYY] = sy * sy * (mean - straight * cosine - skew * sine);
                    e[DXY] = sx * sy * (straight * sine - skew * cosine);
                }
            }
            SERIES for (int d = 0; d < 6; d++)
                if (d < derivatives) e[d] -= q.splines[2 * (d * all + at)];
            if (has_window) {
                window(p[RAMP_X], p[RISE_X], value_of(across, q.patch, line), a);
                window(p[RAMP_Y], p[RISE_Y], value_of(up, q.patch, at), b);
                apply_window(q.order, a, b, e);
            }
            SERIES for (int d = 0; d < 6; d++)
                if (d < derivatives) q.out[d * q.derivative_step + at * q.point_step] = e[d];
        }
}

/* The bit masks need AVX2, which the clones of EXPORT_WIDE do not take together with FMA. */
#ifdef HAS_CPU_DISPATCH
#define has_avx2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
__attribute__((target("avx2,fma")))
#else
#define has_avx2() 0
#endif
static void evaluate_by_avx2(const Quartet *q, const Four *p, const Four *near, const Four *is_apex) {
    evaluate(q, p, near, is_apex);
}

static __attribute__((noinline)) void evaluate_plainly(const Quartet *q, const Four *p,
                                                       const Four *near, const Four *is_apex) {
    evaluate(q, p, near, is_apex);
}

/* Returns 0 for lack of memory. */
EXPORT_WIDE int values(const Rule *rule, int64_t order, int64_t size, const double *taylor,
                       int64_t groups, const int64_t *rows, const Four *near,
                       const double *parameters, const double *coefficients, const double *aspect,
                       const int64_t *apexes, const double *offsets, Four *out) {
    const int64_t lines = rule->counts[1], height = rule->counts[2], all = lines * height;
    const int64_t derivatives = (order + 1) * (order + 2) / 2, width = eights(all);
    const int64_t table_size = (order + 1) * size * width, step = 2 * groups;
    static const int ORDERS[6][2] = {{0, 0}, {1, 0}, {0, 1}, {2, 0}, {1, 1}, {0, 2}};
    Eight *powers, *tables, *q, *sums, *splines, *work;
    Eight *const room = carve((Part[]){
        {&powers, size * width}, {&tables, 2 * table_size}, {&q, size * size}, {&sums, lines * size},
        {&splines, derivatives * all}, {&work, 3 * all}, {0}}, 0);
    if (!room) return 0;

    for (int64_t patch = 0; patch < rule->patches; patch++) {
        for (int span = 0; span < 2; span++)
            if (!patch || rule->local[1 + span].stride)
                tabulate(rule->local[1 + span], patch, span ? all : lines, size, order + 1, taylor,
                         powers, tables + span * table_size);
        for (int64_t group = 0; group < groups; group++) {
            const int64_t *own_rows = rows + (patch * groups + group) * 8;
            for (int lane = 0; lane < 8; lane++)
                for (int64_t k = 0; k < size * size; k++)
                    ((double *)q)[8 * k + lane] = coefficients[own_rows[lane] * size * size + k];
            for (int64_t across = 0; across <= order; across++) {
                const double *table = (double *)(tables + across * size * eights(lines));
                products(1, lines, size, size, (Strided){table, 0, 1, 8 * eights(lines)}, q,
                         packed(sums, lines, size, 0));
                for (int64_t d = 0; d < derivatives; d++) {
                    if (ORDERS[d][0] != across) continue;
                    table = (double *)(tables + table_size + ORDERS[d][1] * size * width);
                    products(lines, height, size, 1, (Strided){table, height, 1, 8 * width}, sums,
                             packed(splines + d * all, height, 1, 0));
                }
            }
            for (int half = 0; half < 2; half++) {
                const Quartet quartet = {
                    rule, patch, order, *aspect, apexes ? offsets + 2 * patch * all : 0,
                    halves(splines) + half, halves(work), out + patch * all * step + 2 * group + half,
                    step, rule->patches * all * step};
                Four p[COUNT], is_apex = {0};
                for (int lane = 0; lane < 4; lane++) {
                    const double *own = parameters + own_rows[4 * half + lane] * COUNT;
                    for (int k = 0; k < COUNT; k++) p[k][lane] = own[k];
                    is_apex[lane] = apexes && own[CORNER] == apexes[patch] ? -1 : 1;
                }
                const Four *angles = near + patch * step + 2 * group + half;
                if (p[CORNER][0] < 0) /* These four only pad. */
                    for (int64_t d = 0; d < derivatives; d++)
                        for (int64_t at = 0; at < all; at++)
                            quartet.out[d * quartet.derivative_step + at * step] = (Four){0};
                else if (has_avx2()) evaluate_by_avx2(&quartet, p, angles, &is_apex);
                else evaluate_plainly(&quartet, p, angles, &is_apex);
            }
        }
    }
    free(room);
    return 1;
}

/* A term of a form. Those with one matrix and one derivative of the test function are neighbours. */
typedef struct {
    int64_t matrix, test, trial;
} Term;

/* The values of corner functions on one side, and how many each patch has. */
typedef struct {
    int64_t groups;
    const Eight *values;
    const int64_t *counts;
} Side;

/* `rule` is the test side's. Returns 0 for lack of memory. */
EXPORT_WIDE int integrals(const Rule *rule, int64_t size, const double *taylor, const Side *trial,
                          const Side *test, int64_t count, const Term *terms, const Field *fields,
                          const Field *weights, double *out) {
    const int64_t lines = rule->counts[1], height = rule->counts[2], all = lines * height;
    const int64_t width = eights(all), table_size = 2 * size * width, patches = rule->patches;
    const int64_t splines = size * size, most = splines + 8 * test->groups;
    Eight *powers, *tables, *field, *sums, *found;
    Eight *const room = carve((Part[]){{&powers, size * width}, {&tables, 2 * table_size},
                                       {&field, all}, {&sums, lines * size}, {&found, 2 * most}, {0}}, 0);
    if (!room) return 0;

    for (int64_t patch = 0; patch < patches; patch++) {
        for (int span = 0; span < 2; span++)
            if (!patch || rule->local[1 + span].stride)
                tabulate(rule->local[1 + span], patch, span ? all : lines, size, 2, taylor, powers,
                         tables + span * table_size);
        const int64_t length = splines + test->counts[patch];
        for (int64_t first = 0; first < trial->counts[patch]; first += 8) {
            memset(found, 0, 2 * most * sizeof(Eight));
            for (int64_t k = 0; k < count; k++) {
                const Term term = terms[k];
                const Eight *from = trial->values + (term.trial * patches + patch) * all * trial->groups;
                if (!k || term.matrix != terms[k - 1].matrix || term.test != terms[k - 1].test)
                    memset(field, 0, all * sizeof(Eight));
                for (int64_t at = 0; at < all; at++) {
                    const double weight = value_of(fields[k], patch, at) * value_of(*weights, patch, at);
                    const Four *own = (const Four *)(from + at * trial->groups + first / 8);
                    for (int half = 0; half < 2; half++) halves(field + at)[half] += weight * own[half];
                }
                if (k + 1 < count && term.matrix == terms[k + 1].matrix && term.test == terms[k + 1].test)
                    continue;
                Eight *to = found + term.matrix * most;
                const double *table = (double *)(tables + table_size + (term.test == DY) * size * width);
                products(lines, size, height, 1, (Strided){table, height, 8 * width, 1}, field,
                         packed(sums, size, 1, 0));
                table = (double *)(tables + (term.test == DX) * size * eights(lines));
                products(1, size, lines, size, (Strided){table, 0, 8 * eights(lines), 1}, sums,
                         packed(to, size, size, 1));
                table = (double *)(test->values + (term.test * patches + patch) * all * test->groups);
                products(1, test->counts[patch], all, 1, (Strided){table, 0, 1, 8 * test->groups},
                         field, packed(to + splines, 0, 1, 1));
            }
            for (int lane = 0; lane < 8 && first + lane < trial->counts[patch]; lane++)
                for (int64_t k = 0; k < length; k++)
                    *out++ = found[k][lane], *out++ = found[most + k][lane];
        }
    }
    free(room);
    return 1;
}
