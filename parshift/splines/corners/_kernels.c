/* The values and the integrals of corner functions, eight functions at a time. kernels.py documents
 * the arguments, and has the NumPy twins. */
#include "../_rule.h"
#include "_elementary.h"

/* Raised with kernels.py's whenever a signature changes, so that a stale build is never used. */
const int revision = 1;

/* As `Parameters` in kernels.py. */
enum { X, Y, SCALE, RADIAL, ANGULAR, SIZE, PHASE, RAMP_X, RISE_X, RAMP_Y, RISE_Y, CORNER, UNIT, COUNT };
/* The derivatives, as in `DERIVATIVES`. */
enum { VALUE, DX, DY, DXX, DXY, DYY };

/* 3t² − 2t³ and its derivatives. */
INLINE void window(Eight ramp, Eight rise, double local, Eight w[3]) {
    const Eight t = ramp + rise * local;
    w[0] = t * t * (3 - 2 * t), w[1] = 6 * rise * t * (1 - t), w[2] = rise * rise * (6 - 12 * t);
}

/* s − Qs becomes w (s − Qs), by Leibniz's rule. */
INLINE void apply_window(int64_t order, const Eight a[3], const Eight b[3], Eight e[6]) {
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

/* Returns 0 for lack of memory. */
EXPORT_WIDE int values(const Rule *rule, int64_t order, int64_t size, const double *taylor,
                       int64_t groups, const int64_t *rows, const Eight *near,
                       const double *parameters, const double *coefficients, const double *aspect,
                       const int64_t *apexes, const double *offsets, Eight *out) {
    const int64_t lines = rule->counts[1], height = rule->counts[2], all = lines * height;
    const int64_t derivatives = (order + 1) * (order + 2) / 2, width = eights(all);
    const int64_t table_size = (order + 1) * size * width;
    static const int ORDERS[6][2] = {{0, 0}, {1, 0}, {0, 1}, {2, 0}, {1, 1}, {0, 2}};
    Eight *powers, *tables, *q, *sums, *splines, *x, *y, *logs, *angles, *sines, *cosines;
    Eight *const room = carve((Part[]){
        {&powers, size * width}, {&tables, 2 * table_size}, {&q, size * size}, {&sums, lines * size},
        {&splines, derivatives * all}, {&x, all}, {&y, all}, {&logs, all}, {&angles, all},
        {&sines, all}, {&cosines, all}, {0}}, 0);
    if (!room) return 0;

    for (int64_t patch = 0; patch < rule->patches; patch++) {
        for (int span = 0; span < 2; span++)
            if (!patch || rule->local[1 + span].stride)
                tabulate(rule->local[1 + span], patch, span ? all : lines, size, order + 1, taylor,
                         powers, tables + span * table_size);
        for (int64_t group = 0; group < groups; group++) {
            Eight p[COUNT], is_apex = {0};
            int has_window = 0;
            for (int lane = 0; lane < 8; lane++) {
                const int64_t row = rows[(patch * groups + group) * 8 + lane];
                const double *own = parameters + row * COUNT;
                for (int k = 0; k < COUNT; k++) p[k][lane] = own[k];
                for (int64_t k = 0; k < size * size; k++)
                    q[k][lane] = coefficients[row * size * size + k];
                has_window |= own[RISE_X] != 0 || own[RISE_Y] != 0;
                is_apex[lane] = apexes && own[CORNER] == apexes[patch] ? -1 : 1;
            }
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

            /* Short loops let the processor overlap the series of several points. */
            for (int64_t line = 0, at = 0; line < lines; line++)
                for (int64_t k = 0; k < height; k++, at++) {
                    x[at] = p[X] + p[SCALE] * value_of(rule->local[1], patch, line);
                    y[at] = p[Y] + p[SCALE] * value_of(rule->local[2], patch, at);
                    if (apexes) {
                        const double *exact = offsets + 2 * (patch * all + at);
                        x[at] = where_negative(is_apex, p[UNIT] * exact[0], x[at]);
                        y[at] = where_negative(is_apex, p[UNIT] * exact[1], y[at]);
                    }
                    y[at] *= *aspect;
                    logs[at] = logarithm(x[at] * x[at] + y[at] * y[at] + 1e-300);
                }
            for (int64_t at = 0; at < all; at++) angles[at] = arctangent(y[at], x[at]);
            for (int64_t at = 0; at < all; at++) logs[at] = exponential(p[RADIAL] / 2 * logs[at]);
            for (int64_t at = 0; at < all; at++) {
                const Eight turns = (near[patch * groups + group] - angles[at]) * (M_1_PI / 2);
                const Eight angle = angles[at] + 2 * M_PI * nearest_whole(turns);
                sine_and_cosine(p[ANGULAR] * angle + p[PHASE], sines + at, cosines + at);
            }

            const Eight sx = p[SCALE], sy = p[SCALE] * *aspect;
            const Eight radial = p[RADIAL] * p[RADIAL] / 2, angular = p[ANGULAR] * p[ANGULAR] / 2;
            for (int64_t line = 0, at = 0; line < lines; line++)
                for (int64_t k = 0; k < height; k++, at++) {
                    Eight e[6] = {p[SIZE] * logs[at] * cosines[at]}, a[3], b[3];
                    if (order > 0) {
                        const Eight inverse = 1 / (x[at] * x[at] + y[at] * y[at] + 1e-300);
                        const Eight u = x[at] * inverse, v = y[at] * inverse;
                        const Eight outward = p[RADIAL] * e[VALUE];
                        const Eight around = p[ANGULAR] * p[SIZE] * logs[at] * sines[at];
                        e[DX] = sx * (outward * u + around * v);
                        e[DY] = sy * (outward * v - around * u);
                        if (order > 1) {
                            const Eight mean = (radial - angular) * e[VALUE] * inverse;
                            const Eight straight = (radial + angular) * e[VALUE] - outward;
                            const Eight skew = (p[RADIAL] - 1) * around;
                            const Eight cosine = u * u - v * v, sine = 2 * u * v;
                            e[DXX] = sx * sx * (mean + straight * cosine + skew * sine);
                            e[DYY] = sy * sy * (mean - straight * cosine - skew * sine);
                            e[DXY] = sx * sy * (straight * sine - skew * cosine);
                        }
                    }
                    SERIES for (int d = 0; d < 6; d++)
                        if (d < derivatives) e[d] -= splines[d * all + at];
                    if (has_window) {
                        window(p[RAMP_X], p[RISE_X], value_of(rule->local[1], patch, line), a);
                        window(p[RAMP_Y], p[RISE_Y], value_of(rule->local[2], patch, at), b);
                        apply_window(order, a, b, e);
                    }
                    SERIES for (int d = 0; d < 6; d++)
                        if (d < derivatives)
                            out[((d * rule->patches + patch) * all + at) * groups + group] = e[d];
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
                for (int64_t at = 0; at < all; at++)
                    field[at] += value_of(fields[k], patch, at) * value_of(*weights, patch, at)
                                 * from[at * trial->groups + first / 8];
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
