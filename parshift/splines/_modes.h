/* Weighted sums of squares of linear expressions in splines, eight at a time. See modes.py. */
#include "_rule.h"

/* A derivative on one side, by its order along each span. They come sorted. */
typedef struct {
    int64_t side, orders[3];
} Derivative;

/* That derivative of the corner functions, as (patches, points, width); how many each patch has;
 * and their coefficients' rows, as (patches, width). */
typedef struct {
    int64_t width;
    const int64_t *counts, *rows;
    const double *values;
} Corners;

/* A term of an expression, with a factor for each mode. Those of one expression are neighbours. */
typedef struct {
    int64_t expression, derivative;
    const Eight *factors;
} Summand;

/* `rules` and `elements` have an entry for each side. `taylor` is (orders, splines, powers), and
 * `coefficients` is (groups of eight modes, B-splines). `out` is (expressions, patches, groups).
 * Returns 0 for lack of memory. */
EXPORT_WIDE int sum_squares(int64_t sides, const Rule *rules, const int64_t *elements,
                            const int32_t *functions, int64_t size, int64_t orders,
                            const double *taylor, int64_t groups, int64_t height,
                            const Eight *coefficients, int64_t derivative_count,
                            const Derivative *derivatives, const Corners *corners, int64_t count,
                            const Summand *summands, const Field *fields,
                            const Field *weights, Eight *out) {
    int64_t n[3], strides[3];
    lay_out(rules, size, n, strides);
    const int64_t *c = rules->counts, patches = rules->patches, volume = n[0] * n[1] * n[2];
    const int64_t points[3] = {c[0], c[0] * c[1], c[0] * c[1] * c[2]}, all = points[2];
    const int64_t table_size = orders * size * eights(all), first = 3 - rules->dim;
    Eight *powers, *tables, *sums[3], *values, *total;
    Eight *const room = carve((Part[]){
        {&powers, size * eights(all)}, {&tables, 3 * sides * table_size}, {&sums[0], volume},
        {&sums[1], points[0] * n[1] * n[2]}, {&sums[2], points[1] * n[2]},
        {&values, derivative_count * all}, {&total, all}, {0}}, 1);
    if (!room) return 0;

    for (int64_t patch = 0; patch < patches; patch++) {
        for (int64_t side = 0; side < sides; side++)
            for (int64_t span = first; span < 3; span++)
                if (!patch || rules[side].local[span].stride)
                    tabulate(rules[side].local[span], patch, points[span], size, orders, taylor,
                             powers, tables + (3 * side + span) * table_size);
        for (int64_t group = 0; group < groups; group++) {
            /* Derivatives that agree along the first spans share the sums over those. */
            for (const Derivative *d = derivatives; d < derivatives + derivative_count; d++) {
                int is_new = d == derivatives || d->side != d[-1].side;
                if (is_new) {
                    const int32_t *own = functions + elements[d->side * patches + patch] * volume;
                    Eight *to = sums[first];
                    for (int64_t i = 0; i < n[0]; i++)
                        for (int64_t j = 0; j < n[1]; j++)
                            for (int64_t k = 0; k < n[2]; k++)
                                *to++ = coefficients[group * height + own[i * strides[0]
                                                     + j * strides[1] + k * strides[2]]];
                }
                for (int64_t span = first; span < 3; span++) {
                    if (!(is_new = is_new || d->orders[span] != d[-1].orders[span])) continue;
                    const int64_t width = eights(points[span]);
                    const Eight *table = tables + (3 * d->side + span) * table_size;
                    const Strided left = {(const double *)(table + d->orders[span] * size * width),
                                          c[span], 1, 8 * width};
                    const int64_t rest = span == 0 ? size * size : span == 1 ? size : 1;
                    Eight *to = span < 2 ? sums[span + 1] : values + (d - derivatives) * all;
                    products(points[span] / c[span], c[span], size, rest, left, sums[span],
                             packed(to, c[span], rest, 0));
                }
                const Corners *added = corners + (d - derivatives);
                Eight *to = values + (d - derivatives) * all;
                for (int64_t k = 0; added->width && k < added->counts[patch]; k++) {
                    const int64_t first = patch * added->width;
                    const Eight *factors = coefficients + group * height + added->rows[first + k];
                    const double *value = added->values + first * all + k;
                    for (int64_t at = 0; at < all; at++) EACH_HALF
                        halves(to + at)[h] += value[at * added->width] * halves(factors)[h];
                }
            }
            for (int64_t s = 0; s < count; s++) {
                const int64_t expression = summands[s].expression;
                const Eight *value = values + summands[s].derivative * all;
                const Four *given = halves(summands[s].factors + group);
                const Four factors[2] = {given[0], given[1]};
                const double *field = fields[s].at + patch * fields[s].stride;
                if (!s || summands[s - 1].expression != expression) memset(total, 0, 64 * all);
                for (int64_t at = 0, step = fields[s].step; at < all; at++) {
                    const double factor = field[at * step];
                    EACH_HALF halves(total + at)[h] += factor * factors[h] * halves(value + at)[h];
                }
                if (s + 1 < count && summands[s + 1].expression == expression) continue;
                Four sum[2] = {{0}};
                for (int64_t at = 0; at < all; at++) EACH_HALF {
                    const Four term = halves(total + at)[h];
                    sum[h] += value_of(weights[expression], patch, at) * term * term;
                }
                EACH_HALF halves(out + (expression * patches + patch) * groups + group)[h] = sum[h];
            }
        }
    }
    free(room);
    return 1;
}
