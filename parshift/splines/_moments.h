/* The integrals of Bernstein's polynomials on a rule, one span at a time. See moments.py. */
#include "_rule.h"

/* Row m of the table gets polynomial m at the points. Its rows are `width` vectors apart. */
INLINE void bernstein(int64_t size, const double *binomials, const Eight *points, int64_t width,
                      Eight *table) {
    for (int64_t v = 0; v < 2 * width; v++) {
        const Four x = halves(points)[v], rest = 1 - x, one = {1, 1, 1, 1};
        Four power = one;
        for (int64_t m = 0; m < size; m++, power *= x) halves(table + m * width)[v] = power;
        power = one;
        for (int64_t m = size - 1; m >= 0; m--, power *= rest)
            halves(table + m * width)[v] *= power * (size > 1 ? binomials[m] : 1);
    }
}

/* The lines of the last span lie side by side in the vectors, so point u of a line goes to row u.
 * Any padding stays 0. */
INLINE void transpose(Field field, int64_t patch, int64_t lines, int64_t count, Eight *rows) {
    const double *restrict from = field.at + patch * field.stride;
    for (int64_t u = 0; u < count; u++) {
        double *restrict row = (double *)(rows + u * eights(lines));
        for (int64_t l = 0; l < lines; l++) row[l] = from[(l * count + u) * field.step];
    }
}

/* Adds the moments of one set of weights, times a factor for each patch, to an array that has a
 * tensor for each slot. */
typedef struct {
    int64_t set;
    double *moments;
} Target;

/* Set k has the weights `weights` times `coefficients[k]`. Returns 0 for lack of memory. */
EXPORT_WIDE int add_moments(const Rule *rule, int64_t size, const double *binomials,
                            const Field *weights, int64_t sets, const Field *coefficients,
                            int64_t count, const Target *targets, const Field *factors,
                            const int64_t *slots) {
    int64_t n[3], strides[3];
    lay_out(rule, size, n, strides);
    const int64_t *c = rule->counts, lines = c[0] * c[1], across = eights(lines);
    const int64_t volume = n[0] * n[1] * n[2], along = eights(n[1]), plane = sets * n[2] * along;
    Eight *points, *first, *second, *turned, *third, *w, *f, *on_lines, *on_planes, *sums, *tensor;
    Eight *const room = carve((Part[]){
        {&points, c[2] * across}, {&first, n[0] * eights(c[0])}, {&second, n[1] * across},
        {&turned, lines * along}, {&third, c[2] * n[2] * across}, {&w, c[2] * across},
        {&f, c[2] * across}, {&on_lines, sets * n[2] * across}, {&on_planes, c[0] * plane},
        {&sums, n[0] * plane}, {&tensor, sets * eights(volume)}, {0}}, 1);
    if (!room) return 0;

    int is_open = 0;
    for (int64_t patch = 0; patch < rule->patches; patch++) {
        if (!patch || rule->local[0].stride) {
            transpose(rule->local[0], patch, c[0], 1, points);
            bernstein(n[0], binomials, points, eights(c[0]), first);
        }
        if (!patch || rule->local[1].stride) {
            transpose(rule->local[1], patch, lines, 1, points);
            bernstein(n[1], binomials, points, across, second);
            for (int64_t m = 0; m < n[1]; m++)
                for (int64_t l = 0; l < lines; l++)
                    ((double *)(turned + l * along))[m] = ((double *)(second + m * across))[l];
        }
        if (!patch || rule->local[2].stride) {
            transpose(rule->local[2], patch, lines, c[2], points);
            for (int64_t u = 0; u < c[2]; u++)
                bernstein(n[2], binomials, points + u * across, across, third + u * n[2] * across);
        }
        transpose(*weights, patch, lines, c[2], w);
        for (int64_t set = 0; set < sets; set++) {
            const Eight *weight = w;
            if (coefficients[set].step) {
                transpose(coefficients[set], patch, lines, c[2], f);
                for (int64_t v = 0; v < 2 * c[2] * across; v++) halves(f)[v] *= halves(w)[v];
                weight = f;
            }
            for (int64_t m = 0; m < n[2]; m++)
                for (int64_t v = 0; v < across; v++) {
                    Four sum[2] = {{0}};
                    for (int64_t u = 0; u < c[2]; u++) EACH_HALF
                        sum[h] += halves(weight + u * across + v)[h]
                                  * halves(third + (u * n[2] + m) * across + v)[h];
                    EACH_HALF halves(on_lines + (set * n[2] + m) * across + v)[h] = sum[h];
                }
        }
        const Strided by_line = {(double *)on_lines, c[1], 8 * across, 1};
        products(c[0], sets * n[2], c[1], along, by_line, turned,
                 packed(on_planes, sets * n[2], along, 0));
        const Strided by_plane = {(double *)first, 0, 8 * eights(c[0]), 1};
        products(1, n[0], c[0], plane, by_plane, on_planes, packed(sums, n[0], plane, is_open));

        /* Patches that go to the same places are summed before they are moved there. */
        is_open = patch + 1 < rule->patches && slots[patch + 1] == slots[patch];
        for (int64_t t = 0; t < count && is_open; t++)
            is_open = value_of(factors[t], patch, 0) == value_of(factors[t], patch + 1, 0);
        if (is_open) continue;
        const Eight *row = sums;
        for (int64_t i = 0; i < n[0]; i++)
            for (int64_t set = 0; set < sets; set++)
                for (int64_t k = 0; k < n[2]; k++, row += along) {
                    double *to = (double *)(tensor + set * eights(volume));
                    to += i * strides[0] + k * strides[2];
                    for (int64_t j = 0; j < n[1]; j++) to[j * strides[1]] = ((double *)row)[j];
                }
        for (int64_t t = 0; t < count; t++) {
            const double factor = value_of(factors[t], patch, 0);
            const double *restrict from = (double *)(tensor + targets[t].set * eights(volume));
            double *restrict to = targets[t].moments + slots[patch] * volume;
            for (int64_t m = 0; m < volume; m++) to[m] += factor * from[m];
        }
    }
    free(room);
    return 1;
}
