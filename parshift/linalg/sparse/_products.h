/* The product left · middle · right + addend of sparse matrices, a few rows at a time, so that no
 * partial product is stored. The outer two factors are real. All but the middle may be null.
 *
 * Neighbouring rows draw on mostly the same rows of the next factor, so four are summed at once,
 * one in each lane of a vector. */
#include <sys/mman.h>
#include <unistd.h>

#include "_accumulator.h"

enum { ROWS = 4 };

/* Adds multiples of a row to the rows that `mark` names. Either the row has `doubles` numbers in an
 * entry and there is one vector of factors, or it has one and there are `doubles` vectors. */
INLINE void add_multiple(Accumulator *sum, int doubles, Row row, int row_doubles, uint8_t mark,
                         const Four *given) {
    if (!row.count) return;
    Four factors[4], *restrict sums = sum->sums;
    uint8_t *restrict marks = sum->marks, *restrict groups = sum->groups;
    for (int w = 0; w < doubles; w++) factors[w] = given[row_doubles == 1 ? w : 0];
    cover(sum, row.columns[0] + row.shift, row.columns[row.count - 1] + row.shift);
    for (int64_t e = 0; e < row.count; e++) {
        const int64_t column = row.columns[e] + row.shift;
        const double *entry = row.values + row_doubles * e;
        Four terms[4], *const at = sums + doubles * column;
        if (row_doubles > 1) __builtin_prefetch(entry + 128);
#pragma GCC unroll 4
        for (int w = 0; w < doubles; w++) terms[w] = at[w] + factors[w] * entry[w % row_doubles];
#pragma GCC unroll 4
        for (int w = 0; w < doubles; w++) at[w] = terms[w];
        marks[column] |= mark, groups[column >> 6] = 1;
    }
}

/* Adds some rows of left · middle, from row `first` on. Those of the left factor are merged. */
INLINE void add_rows(Accumulator *sum, int doubles, const Csr *left, const Csr *middle,
                     int64_t first, int lanes) {
    static const int32_t zero = 0;
    static const double one = 1;
    Row rows[ROWS] = {{0}};
    for (int lane = 0; lane < lanes; lane++)
        rows[lane] = left ? row_of(left, first + lane) : (Row){1, &zero, first + lane, &one};
    for (;;) {
        int64_t next[ROWS], least = INT64_MAX;
        for (int lane = 0; lane < ROWS; lane++) {
            next[lane] = rows[lane].count ? *rows[lane].columns + rows[lane].shift : INT64_MAX;
            least = next[lane] < least ? next[lane] : least;
        }
        if (least == INT64_MAX) return;
        Four factors = {0};
        uint8_t mark = 0;
        for (int lane = 0; lane < ROWS; lane++)
            if (next[lane] == least) {
                factors[lane] = *rows[lane].values++, mark |= 1 << lane;
                rows[lane].columns++, rows[lane].count--;
            }
        add_multiple(sum, doubles, row_of(middle, least), doubles, mark, &factors);
    }
}

/* Copies a row if the right factor only renumbers its columns, and keeps their order. */
INLINE int copy_picked(Row row, int doubles, const int32_t *picks, int32_t *columns,
                       double *values) {
    int32_t last = -1;
    for (int64_t e = 0; e < row.count; e++) {
        const int32_t old = row.columns[e] + (int32_t)row.shift, column = picks ? picks[old] : old;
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

/* What is being built, and how many of its rows are done and are stored. Rows are shared if there
 * are `sources`. */
typedef struct {
    int64_t done, stored, *starts;
    int32_t *columns;
    double *values;
    int32_t *sources, *shifts;
} Product;

/* Takes the `count` entries after the last stored row as the next row. */
INLINE void store_row(Product *out, int doubles, int64_t count) {
    const int64_t start = out->starts[out->stored];
    if (out->sources && out->stored && count && count == start - out->starts[out->stored - 1]
        && repeats(start - count, count, doubles, out->columns, out->values))
        out->shifts[out->done] = out->columns[start] - out->columns[start - count];
    else
        out->starts[++out->stored] = start + count;
    if (out->sources) out->sources[out->done] = (int32_t)(out->stored - 1);
    out->done++;
}

/* Room for the two accumulators, and for four rows as they come out of either. */
typedef struct {
    Four *inner, *outer;
    int32_t *columns;
    uint8_t *marks;
    Four *values;
} Work;

INLINE void product_rows(int doubles, const Csr *left, const Csr *middle, const Csr *right,
                         const Csr *addend, const int32_t *picks, Work work, int64_t room,
                         Product *out) {
    Accumulator inner = accumulator_in(work.inner, middle->width, doubles);
    Accumulator outer = accumulator_in(work.outer, (right ? right : middle)->width, doubles);
    const int64_t height = (left ? left : middle)->height;
    while (out->done < height && out->starts[out->stored] <= room) {
        const int64_t i = out->done, start = out->starts[out->stored];
        const Row unit = left ? row_of(left, i) : (Row){0};
        const int is_unit = !left || (unit.count == 1 && *unit.values == 1);
        if (is_unit && !(addend && row_of(addend, i).count)) {
            const Row row = row_of(middle, left ? *unit.columns + unit.shift : i);
            double *values = out->values + doubles * start;
            if (copy_picked(row, doubles, picks, out->columns + start, values)) {
                store_row(out, doubles, row.count);
                continue;
            }
        }
        const int lanes = height - i < ROWS ? (int)(height - i) : ROWS;
        add_rows(right ? &inner : &outer, doubles, left, middle, i, lanes);
        int64_t count = flush(&inner, doubles, work.columns, work.marks, work.values);
        for (int64_t e = 0; e < count; e++)
            add_multiple(&outer, doubles, row_of(right, work.columns[e]), 1, work.marks[e],
                         work.values + doubles * e);
        if (addend) add_rows(&outer, doubles, 0, addend, i, lanes);
        count = flush(&outer, doubles, work.columns, work.marks, work.values);
        for (int lane = 0; lane < lanes; lane++) {
            const int64_t begin = out->starts[out->stored];
            int32_t *restrict columns = out->columns;
            double *restrict values = out->values;
            int64_t at = begin;
            for (int64_t e = 0; e < count; at += work.marks[e++] >> lane & 1) {
                columns[at] = work.columns[e];
                for (int w = 0; w < doubles; w++)
                    values[doubles * at + w] = work.values[doubles * e + w][lane];
            }
            store_row(out, doubles, at - begin);
        }
    }
}

/* It goes on from `progress`, which holds the numbers of rows done and stored, and stops early once
 * more than `room` entries are stored. `picks` has the column of each row of `right` that is a unit
 * vector, and −1 for the others. */
EXPORT void product(const Csr *left, const Csr *middle, const Csr *right, const Csr *addend,
                    const int32_t *picks, const Work *work, int64_t room, int64_t *progress,
                    int64_t *starts, int32_t *columns, double *values, int32_t *sources,
                    int32_t *shifts) {
    Product out = {progress[0], progress[1], starts, columns, values, sources, shifts};
#define PRODUCT(n) product_rows(n, left, middle, right, addend, picks, *work, room, &out)
    middle->doubles == 1 ? PRODUCT(1) : middle->doubles == 2 ? PRODUCT(2) : PRODUCT(4);
    progress[0] = out.done, progress[1] = out.stored;
}

/* Gives the system back the whole pages within some bytes, whose contents are lost. */
void release(char *bytes, int64_t count) {
    const uintptr_t page = (uintptr_t)sysconf(_SC_PAGESIZE);
    const uintptr_t first = ((uintptr_t)bytes + page - 1) / page * page;
    const uintptr_t last = ((uintptr_t)bytes + count) / page * page;
    if (first < last) madvise((void *)first, last - first, MADV_DONTNEED);
}
