/* Loops over compressed sparse rows. kernels.py documents them and holds their SciPy twins.
 * The two headers add the loops of ldl.py and thin_products.py. */
#include "../_compiler.h"

/* Raised with kernels.py's whenever a signature changes, so that a stale build is never used. */
const int revision = 4;

#include "_ldl.h"
#include "_thin_products.h"

/* Gustavson's accumulator for one row. A bit marks each column in use, so that the row comes out
 * sorted. An entry is `width` numbers: 1 for a real matrix, 2 for a pair of them or a complex one,
 * and 4 for a complex pair. */
typedef struct {
    double *sums;
    uint64_t *marks;
    int64_t first, last;
} Row;

INLINE void cover(Row *row, int64_t first, int64_t last) {
    row->first = first < row->first ? first : row->first;
    row->last = last > row->last ? last : row->last;
}

INLINE int64_t flush(Row *row, int width, int64_t at, int32_t *columns, double *values) {
    for (int64_t word = row->first >> 6; word <= row->last >> 6; word++) {
        for (uint64_t bits = row->marks[word]; bits; bits &= bits - 1, at++) {
            const int64_t column = 64 * word + __builtin_ctzll(bits);
            columns[at] = (int32_t)column;
            for (int w = 0; w < width; w++) {
                values[width * at + w] = row->sums[width * column + w];
                row->sums[width * column + w] = 0;
            }
        }
        row->marks[word] = 0;
    }
    row->first = INT64_MAX, row->last = -1;
    return at;
}

INLINE int64_t product_rows(int left_width, int right_width, int64_t begin, int64_t rows,
                            int64_t room, const int64_t *left_starts, const int32_t *left_columns,
                            const double *left, const int64_t *right_starts,
                            const int32_t *right_columns, const double *restrict right, Row row,
                            int64_t *starts, int32_t *columns, double *values) {
    const int width = left_width > right_width ? left_width : right_width;
    double *restrict sums = row.sums;
    for (int64_t i = begin; i < rows; i++) {
        if (starts[i] > room) return i;
        for (int64_t e = left_starts[i]; e < left_starts[i + 1]; e++) {
            const int64_t from = right_starts[left_columns[e]];
            const int64_t to = right_starts[left_columns[e] + 1];
            if (from == to) continue;
            double factor[4];
            for (int w = 0; w < width; w++) factor[w] = left[left_width * e + w % left_width];
            cover(&row, right_columns[from], right_columns[to - 1]);
            /* One word's marks are gathered in a register, since each store would wait. */
            int64_t word = right_columns[from] >> 6;
            uint64_t bits = 0;
            for (int64_t f = from; f < to; f++) {
                const int64_t column = right_columns[f];
                if (column >> 6 != word) row.marks[word] |= bits, bits = 0, word = column >> 6;
                bits |= (uint64_t)1 << (column & 63);
                for (int w = 0; w < width; w++)
                    sums[width * column + w] += factor[w] * right[right_width * f + w % right_width];
            }
            row.marks[word] |= bits;
        }
        starts[i + 1] = flush(&row, width, starts[i], columns, values);
    }
    return rows;
}

/* Returns the first row that was not done, because more than `room` entries precede it. */
EXPORT int64_t product(int64_t left_width, int64_t right_width, int64_t begin, int64_t rows,
                       int64_t room, const int64_t *left_starts, const int32_t *left_columns,
                       const double *left, const int64_t *right_starts,
                       const int32_t *right_columns, const double *right, double *sums,
                       uint64_t *marks, int64_t *starts, int32_t *columns, double *values) {
    const Row row = {sums, marks, INT64_MAX, -1};
#define PRODUCT(l, r)                                                                      \
    product_rows(l, r, begin, rows, room, left_starts, left_columns, left, right_starts, \
                 right_columns, right, row, starts, columns, values)
    if (left_width > 1) return left_width == 2 ? PRODUCT(2, 1) : PRODUCT(4, 1);
    return right_width == 1 ? PRODUCT(1, 1) : right_width == 2 ? PRODUCT(1, 2) : PRODUCT(1, 4);
}

/* An element's rows are read at different times, so each waits for memory unless it is asked for
 * this many members earlier. That halves the time. */
enum { AHEAD = 3 };

/* Where a member's row of its element's matrix begins. It is nx runs of ny entries. */
INLINE int64_t row_begins(int64_t member, int64_t nx, int64_t ny, const int64_t *which) {
    const int64_t element = member / (nx * ny), local = member % (nx * ny);
    return (which[element] * nx + local / ny) * nx * ny * ny + local % ny * ny;
}

INLINE int64_t element_rows(int width, int64_t nx, int64_t ny, int64_t begin, int64_t rows,
                            int64_t room, const int64_t *member_starts, const int64_t *members,
                            const int32_t *functions, const int64_t *which,
                            const double *stiffness, const double *mass, double *restrict sums,
                            uint64_t *marks, int64_t *starts, int32_t *columns, double *values) {
    const int64_t size = nx * ny, scalar = width / 2;
    Row row = {sums, marks, INT64_MAX, -1};
    for (int64_t i = begin; i < rows; i++) {
        if (starts[i] > room) return i;
        for (int64_t m = member_starts[i]; m < member_starts[i + 1]; m++) {
            const int32_t *others = functions + members[m] / size * size;
            const int64_t corner = row_begins(members[m], nx, ny, which);
            if (m + AHEAD < member_starts[rows]) {
                const int64_t later = row_begins(members[m + AHEAD], nx, ny, which);
                for (int64_t k = 0; k < nx; k++)
                    for (int64_t l = ny - 1; l >= 0; l -= 8) {
                        __builtin_prefetch(stiffness + scalar * (later + k * ny * ny + l));
                        __builtin_prefetch(mass + scalar * (later + k * ny * ny + l));
                    }
            }
            for (int64_t k = 0; k < nx; k++)
                for (int64_t l = 0; l < ny; l++) {
                    const int64_t column = others[k * ny + l], entry = corner + k * ny * ny + l;
                    cover(&row, column, column);
                    marks[column >> 6] |= (uint64_t)1 << (column & 63);
                    for (int w = 0; w < scalar; w++) {
                        sums[width * column + w] += stiffness[scalar * entry + w];
                        sums[width * column + scalar + w] += mass[scalar * entry + w];
                    }
                }
        }
        starts[i + 1] = flush(&row, width, starts[i], columns, values);
    }
    return rows;
}

/* `members` lists, for each row, the places element * nx * ny + local index that it has.
 * `functions` number the columns. */
EXPORT int64_t add_elements(int64_t width, int64_t nx, int64_t ny, int64_t begin, int64_t rows,
                            int64_t room, const int64_t *member_starts, const int64_t *members,
                            const int32_t *functions, const int64_t *which,
                            const double *stiffness, const double *mass, double *sums,
                            uint64_t *marks, int64_t *starts, int32_t *columns, double *values) {
#define ELEMENTS(width)                                                                      \
    element_rows(width, nx, ny, begin, rows, room, member_starts, members, functions, which, \
                 stiffness, mass, sums, marks, starts, columns, values)
    return width == 2 ? ELEMENTS(2) : ELEMENTS(4);
}

/* Two sums run side by side, since each addition has to wait for the one before it. */
INLINE void multiply_rows(int fours, int64_t rows, const int64_t *starts, const int32_t *columns,
                          const double *values, const Four *x, Four *out) {
    for (int64_t i = 0; i < rows; i++) {
        Four even[4] = {{0}}, odd[4] = {{0}};
        int64_t e = starts[i];
        for (; e + 1 < starts[i + 1]; e += 2)
#pragma GCC unroll 4
            for (int f = 0; f < fours; f++) {
                even[f] += values[e] * x[(int64_t)columns[e] * fours + f];
                odd[f] += values[e + 1] * x[(int64_t)columns[e + 1] * fours + f];
            }
#pragma GCC unroll 4
        for (int f = 0; f < fours; f++) {
            if (e < starts[i + 1]) even[f] += values[e] * x[(int64_t)columns[e] * fours + f];
            out[i * fours + f] = even[f] + odd[f];
        }
    }
}

/* The block has 4, 8, 12 or 16 columns. */
EXPORT void multiply(int64_t width, int64_t rows, const int64_t *starts, const int32_t *columns,
                     const double *values, const Four *x, Four *out) {
#define MULTIPLY(fours) multiply_rows(fours, rows, starts, columns, values, x, out)
    width == 4 ? MULTIPLY(1) : width == 8 ? MULTIPLY(2) : width == 12 ? MULTIPLY(3) : MULTIPLY(4);
}

/* A counting sort: `order` gets the places of the keys, stably sorted. `next` is overwritten. */
void sort_keys(int64_t count, const int32_t *keys, int64_t *next, int64_t *order) {
    for (int64_t at = 0; at < count; at++) order[next[keys[at]]++] = at;
}
