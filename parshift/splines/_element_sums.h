/* The pattern of a sum of element matrices, and their entries. See element_sums.py. */
#include "../linalg/sparse/_accumulator.h"
#include "_dense.h"

/* Pair k couples the functions of the elements tests[k] and trials[k]. Each element has `size`
 * functions, in lines of `length` along the last axis. */
typedef struct {
    int64_t count, size, length;
    const int64_t *tests, *trials;
    const int32_t *functions;
} Pairs;

INLINE const int32_t *functions_of(const Pairs *pairs, int64_t element) {
    return pairs->functions + element * pairs->size;
}

/* Counts the pairs that add to each row. A row is marked unless each of those repeats the pair
 * before it, with the same model and with all its functions' numbers higher by one. */
EXPORT_WIDE void count_members(const Pairs *pairs, const int64_t *models, int32_t *counts,
                               uint8_t *is_new) {
    for (int64_t k = 0; k < pairs->count; k++) {
        const int32_t *own = functions_of(pairs, pairs->tests[k]);
        int32_t differs = !k || models[k] != models[k - 1];
        if (!differs) {
            const int32_t *before = functions_of(pairs, pairs->tests[k - 1]);
            for (int64_t a = 0; a < pairs->size; a++) differs |= own[a] - before[a] - 1;
        }
        for (int64_t a = 0; a < pairs->size; a++) counts[own[a]]++;
        for (int64_t a = 0; differs && a < pairs->size; a++) is_new[own[a]] = 1;
    }
}

/* Lists the pairs of each stored row; `stored` is −1 for the others. `next` is overwritten.
 * A pair continues the one before it if only the last function of each of its lines is new. */
EXPORT_WIDE void list_members(const Pairs *pairs, const int32_t *stored, int64_t *next,
                              int32_t *members, uint8_t *continues) {
    for (int64_t k = 0; k < pairs->count; k++) {
        const int32_t *own = functions_of(pairs, pairs->tests[k]);
        int is_needed = 0;
        for (int64_t a = 0; a < pairs->size; a++)
            if (stored[own[a]] >= 0) members[next[stored[own[a]]]++] = (int32_t)k, is_needed = 1;
        if (!k || !is_needed) continue;
        const int32_t *now = functions_of(pairs, pairs->trials[k]);
        const int32_t *before = functions_of(pairs, pairs->trials[k - 1]);
        int32_t differs = 0;
        for (int64_t line = 0; line < pairs->size; line += pairs->length)
            for (int64_t a = line; a < line + pairs->length - 1; a++)
                differs |= now[a] - before[a + 1];
        continues[k] = !differs;
    }
}

/* The columns of the rows from `progress` on. It stops once more than `room` are stored. */
EXPORT void find_columns(const Pairs *pairs, int64_t rows, const int64_t *member_starts,
                         const int32_t *members, const uint8_t *continues, int64_t width,
                         double *marks, int64_t room, int64_t *progress, int64_t *starts,
                         int32_t *columns) {
    Accumulator row = accumulator_in(marks, width, 0);
    uint8_t *restrict is_used = row.marks, *restrict groups = row.groups;
    const int64_t size = pairs->size;
    int64_t i = *progress;
    for (; i < rows && starts[i] <= room; i++) {
        for (int64_t m = member_starts[i]; m < member_starts[i + 1]; m++) {
            const int32_t *others = functions_of(pairs, pairs->trials[members[m]]);
            const int follows = m > member_starts[i] && members[m - 1] + 1 == members[m];
            const int64_t step = follows && continues[members[m]] ? pairs->length : 1;
            for (int64_t a = step - 1; a < size; a += step) {
                const int64_t column = others[a];
                is_used[column] = groups[column >> 6] = 1;
                cover(&row, column, column);
            }
        }
        starts[i + 1] = starts[i] + flush(&row, 0, columns + starts[i], 0);
    }
    *progress = i;
}

/* The place of a column in a row, by steps that double from a guess. It is −1 if there is none. */
static int64_t search(const int32_t *columns, int64_t count, int64_t guess, int32_t column) {
    int64_t low = guess < count ? guess : count - 1, high = low, step = 1;
    for (; columns[low] > column && low > 0; step *= 2) high = low, low = low > step ? low - step : 0;
    for (; columns[high] < column && high < count - 1; step *= 2)
        low = high, high = high + step < count ? high + step : count - 1;
    while (low < high) {
        const int64_t middle = (low + high) / 2;
        if (columns[middle] < column) low = middle + 1;
        else high = middle;
    }
    return columns[low] == column ? low : -1;
}

/* The rows that are being summed. For each, and each line of B-splines that it may be coupled to,
 * `hints` has the place of a column less its number. It serves for the whole line if that is
 * numbered consecutively, and is checked before each use. */
typedef struct {
    const int32_t *stored;
    const int64_t *starts;
    const int32_t *columns;
    double *values;
    int32_t *hints;
} Sums;

/* Along each axis: the B-splines of an element, its polynomials, and the distinct products of two
 * B-splines. `places` has the number of the product for each two. */
typedef struct {
    int64_t splines[3], polynomials[3], products[3];
    const int64_t *places;
} Shape;

typedef double Two __attribute__((vector_size(16), aligned(8), may_alias));

INLINE void add_pairs(int count, const double *restrict from, double *restrict to) {
    for (; count >= 4; count -= 4, from += 8, to += 8) *(Eight *)to += *(const Eight *)from;
    if (count & 2) *(Four *)to += *(const Four *)from, from += 4, to += 4;
    if (count & 1) *(Two *)to += *(const Two *)from;
}

/* `matrix` is indexed by the products along x and y, the two B-splines along z, and A or M. */
INLINE int scatter(const int length, const Shape *shape, const double *matrix, const int32_t *own,
                   const int32_t *others, Sums sums) {
    const int64_t nx = shape->splines[0], ny = shape->splines[1];
    const int64_t hints_along_y = 2 * ny - 1, hints_in_row = (2 * nx - 1) * hints_along_y;
    int32_t gaps = 0;
    for (int64_t line = 0; line < nx * ny * length; line += length)
        for (int c = 1; c < length; c++) gaps |= others[line + c] - others[line] - c;
    for (int64_t i = 0; i < nx; i++)
        for (int64_t j = 0; j < ny; j++)
            for (int64_t k = 0; k < length; k++) {
                const int64_t row = sums.stored[*own++];
                if (row < 0) continue;
                const int64_t start = sums.starts[row], count = sums.starts[row + 1] - start;
                const int32_t *columns = sums.columns + start, *line = others;
                double *values = sums.values + 2 * start;
                int32_t *hints = sums.hints + row * hints_in_row + (nx - 1 - i) * hints_along_y;
                hints += ny - 1 - j;
                int64_t at = 0;
                for (int64_t a = 0; a < nx; a++, hints += hints_along_y) {
                    const int64_t plane = shape->places[i * length + a] * shape->products[1];
                    for (int64_t b = 0; b < ny; b++, line += length) {
                        const int64_t product = plane + shape->places[j * length + b];
                        const double *restrict from = matrix + 2 * length * (product * length + k);
                        const int64_t hinted = (int64_t)hints[b] + line[0];
                        const int is_within = (uint64_t)hinted < (uint64_t)count;
                        at = is_within ? hinted : at + 2 * length - 1;
                        if (__builtin_expect(!is_within || columns[at] != line[0], 0)) {
                            if ((at = search(columns, count, at, line[0])) < 0) return 0;
                            hints[b] = (int32_t)(at - line[0]);
                        }
                        if (!gaps) {
                            add_pairs(length, from, values + 2 * at);
                            continue;
                        }
                        for (int64_t c = 0, next = at; c < length; c++, next++) {
                            while (next < count && columns[next] < line[c]) next++;
                            if (next >= count || columns[next] != line[c])
                                if ((next = search(columns, count, next, line[c])) < 0) return 0;
                            add_pairs(1, from + 2 * c, values + 2 * next);
                        }
                    }
                }
            }
    return 1;
}

/* A term of A or of M: its table along each axis, and a tensor of moments for each slot. */
typedef struct {
    int64_t matrix;
    const Eight *tables[3];
    const double *moments;
} Term;

/* Whether two terms agree in their matrix, and in their tables along the first `axes` axes. */
INLINE int agree(const Term *one, const Term *other, int axes) {
    for (int axis = 0; axis < axes; axis++)
        if (one->tables[axis] != other->tables[axis]) return 0;
    return one->matrix == other->matrix;
}

enum { NO_MEMORY, DONE, NOT_IN_PATTERN };

/* Contracts the moments of each slot with the tables, from the last axis to the first, and adds
 * the two matrices to the rows of the pairs from `firsts[slot]` on. Terms that agree along the
 * remaining axes are neighbours, and are summed first. */
EXPORT_WIDE int add_elements(const Pairs *pairs, const Shape *shape, int64_t count,
                             const Term *terms, int64_t slots, const int64_t *firsts,
                             const double *diagonals, const Sums *sums) {
    const int64_t *n = shape->polynomials, *p = shape->products, length = pairs->length;
    const int64_t line = eights(p[2]), plane = p[1] * line, block = 2 * length * length;
    Eight *after_z, *after_y, *after_x, *both;
    Eight *const room = carve((Part[]){
        {&after_z, n[0] * n[1] * line}, {&after_y, n[0] * plane}, {&after_x, 2 * p[0] * plane},
        {&both, eights(p[0] * p[1] * block)}, {0}});
    if (!room) return NO_MEMORY;
    double *const matrix = (double *)both;
    int is_found = 1;
    for (int64_t slot = 0; slot < slots && is_found; slot++) {
        int adds[3] = {0};
        for (const Term *term = terms; term < terms + count; term++) {
            int goes_on[3];
            for (int axes = 0; axes < 3; axes++)
                goes_on[axes] = term + 1 < terms + count && agree(term, term + 1, axes);
            const Strided moments = {term->moments + slot * n[0] * n[1] * n[2], 0, n[2], 1};
            products(1, n[0] * n[1], n[2], line, moments, term->tables[2], after_z, adds[2]);
            if ((adds[2] = goes_on[2])) continue;
            const Strided along_y = {(const double *)term->tables[1], 0, 1, 8 * line};
            products(n[0], p[1], n[1], line, along_y, after_z, after_y, adds[1]);
            if ((adds[1] = goes_on[1])) continue;
            const Strided along_x = {(const double *)term->tables[0], 0, 1, 8 * line};
            Eight *out = after_x + term->matrix * p[0] * plane;
            products(1, p[0], n[0], plane, along_x, after_y, out, adds[0]);
            adds[0] = goes_on[0];
        }
        for (int64_t l = 0; l < p[0] * p[1]; l++) {
            const double *stiffness = (double *)(after_x + l * line);
            const double *mass = stiffness + 8 * p[0] * plane;
            Two *restrict to = (Two *)(matrix + l * block);
            for (int64_t k = 0; k < length * length; k++)
                to[k] = (Two){stiffness[shape->places[k]], mass[shape->places[k]]};
        }
        for (int64_t i = 0; diagonals[slot] && i < shape->splines[0]; i++)
            for (int64_t j = 0; j < shape->splines[1]; j++) {
                const int64_t *same = shape->places, step = length + 1;
                double *entries = matrix + (same[i * step] * p[1] + same[j * step]) * block;
                for (int64_t k = 0; k < length; k++) entries[2 * k * step] += diagonals[slot];
            }
        for (int64_t k = firsts[slot]; k < firsts[slot + 1] && is_found; k++) {
            const int32_t *own = functions_of(pairs, pairs->tests[k]);
            const int32_t *others = functions_of(pairs, pairs->trials[k]);
#define SCATTER(length) scatter(length, shape, matrix, own, others, *sums)
            is_found = length == 3   ? SCATTER(3)
                       : length == 4 ? SCATTER(4)
                       : length == 5 ? SCATTER(5)
                                     : SCATTER(length);
        }
    }
    free(room);
    return is_found ? DONE : NOT_IN_PATTERN;
}
