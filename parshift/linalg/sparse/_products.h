/* The product left · middle · right of sparse matrices, one row at a time, so that neither partial
 * product is stored. The outer two are real, and either may be null. So may an addend. */
#include "_accumulator.h"

/* Adds the product of two rows' entries: all those of one, with a single entry of the other. */
INLINE void add_multiple(Accumulator *sum, int doubles, Row row, int row_doubles,
                         const double *entry) {
    if (!row.count) return;
    double factor[4], *restrict sums = sum->sums;
    uint8_t *restrict marks = sum->marks, *restrict groups = sum->groups;
    for (int w = 0; w < doubles; w++) factor[w] = entry[row_doubles == 1 ? w : 0];
    cover(sum, row.columns[0] + row.shift, row.columns[row.count - 1] + row.shift);
    for (int64_t e = 0; e < row.count; e++) {
        const int64_t column = row.columns[e] + row.shift;
        double terms[4];
        for (int w = 0; w < doubles; w++)
            terms[w] = sums[doubles * column + w]
                       + factor[w] * row.values[row_doubles * e + w % row_doubles];
        memcpy(sums + doubles * column, terms, 8 * doubles);
        marks[column] = groups[column >> 6] = 1;
    }
}

/* Copies a row if the right factor only renumbers its columns, and keeps their order. */
INLINE int copy_picked(Row row, int doubles, const int32_t *picks, int32_t *columns,
                       double *values) {
    int32_t last = -1;
    for (int64_t e = 0; e < row.count; e++) {
        const int32_t column = picks ? picks[row.columns[e] + row.shift] : row.columns[e] + row.shift;
        if (column <= last) return 0;
        columns[e] = last = column;
    }
    memcpy(values, row.values, 8 * doubles * row.count);
    return 1;
}

/* Whether the `count` entries that follow a stored row repeat it in other columns. */
INLINE int repeats(int64_t start, int64_t count, int doubles, const int32_t *columns,
                   const double *values) {
    if (memcmp(values + doubles * start, values + doubles * (start + count), 8 * doubles * count))
        return 0;
    const int32_t *old = columns + start, *new = old + count;
    int32_t differs = 0;
    for (int64_t e = 0; e < count; e++) differs |= (new[e] - old[e]) ^ (new[0] - old[0]);
    return !differs;
}

/* What is being built. `progress` holds the numbers of rows done and of rows stored. */
typedef struct {
    int64_t room, *progress, *starts;
    int32_t *columns;
    double *values;
    int32_t *sources, *shifts;
} Product;

INLINE void product_rows(int doubles, const Csr *left, const Csr *middle, const Csr *right,
                         const Csr *addend, const int32_t *picks, double *inner_room,
                         double *outer_room, int32_t *row_columns, double *row_values, Product out) {
    Accumulator inner = accumulator_in(inner_room, middle->width, doubles);
    Accumulator outer = accumulator_in(outer_room, (right ? right : middle)->width, doubles);
    int64_t i = out.progress[0], stored = out.progress[1];
    for (; i < (left ? left : middle)->height && out.starts[stored] <= out.room; i++) {
        const int64_t start = out.starts[stored];
        int32_t *columns = out.columns + start;
        double *values = out.values + doubles * start;
        const Row factors = left ? row_of(left, i) : (Row){0};
        Row row;
        if (!left || (factors.count == 1 && factors.values[0] == 1))
            row = row_of(middle, left ? factors.columns[0] + factors.shift : i);
        else {
            for (int64_t e = 0; e < factors.count; e++)
                add_multiple(&inner, doubles, row_of(middle, factors.columns[e] + factors.shift),
                             doubles, factors.values + e);
            row = (Row){flush(&inner, doubles, row_columns, row_values), row_columns, 0, row_values};
        }
        int64_t count = row.count;
        const Row more = addend ? row_of(addend, i) : (Row){0};
        if (more.count || !copy_picked(row, doubles, picks, columns, values)) {
            const double one = 1;
            add_multiple(&outer, doubles, more, doubles, &one);
            if (!right) add_multiple(&outer, doubles, row, doubles, &one);
            for (int64_t e = 0; right && e < row.count; e++)
                add_multiple(&outer, doubles, row_of(right, row.columns[e] + row.shift), 1,
                             row.values + doubles * e);
            count = flush(&outer, doubles, columns, values);
        }
        if (out.sources && stored && count && count == start - out.starts[stored - 1]
            && repeats(start - count, count, doubles, out.columns, out.values))
            out.shifts[i] = columns[0] - columns[-count];
        else
            out.starts[++stored] = start + count;
        if (out.sources) out.sources[i] = (int32_t)(stored - 1);
    }
    out.progress[0] = i, out.progress[1] = stored;
}

/* It stops early once more than `room` entries are stored. `picks` has the column of each row of
 * `right` that is a unit vector, and −1 for the others. Rows are shared if `sources` is given. */
EXPORT void product(const Csr *left, const Csr *middle, const Csr *right, const Csr *addend,
                    const int32_t *picks, double *inner_room, double *outer_room,
                    int32_t *row_columns, double *row_values, int64_t room, int64_t *progress,
                    int64_t *starts, int32_t *columns, double *values, int32_t *sources,
                    int32_t *shifts) {
    const Product out = {room, progress, starts, columns, values, sources, shifts};
#define PRODUCT(doubles)                                                              \
    product_rows(doubles, left, middle, right, addend, picks, inner_room, outer_room, \
                 row_columns, row_values, out)
    middle->doubles == 1 ? PRODUCT(1) : middle->doubles == 2 ? PRODUCT(2) : PRODUCT(4);
}
