/* A left-looking supernodal L D Lᵀ without pivoting, and its solves. ldl.py documents them. */

enum { LANES = 8 }; /* as in ldl.py */
typedef struct {
    Four low, high;
} Lanes;

/* Supernode k has the columns firsts[k] to firsts[k + 1] - 1. The numbers of its rows below the
 * diagonal block start at rows[row_starts[k]]. Its entries start at values[offsets[k]], row by row:
 * first that block, with D on its diagonal, and then the rows below. */

/* A symmetric pattern. Its row order[i] is eliminated as the ith, and `places` is the inverse. */
typedef struct {
    int64_t size;
    const int64_t *starts;
    const int32_t *columns, *order, *places;
} Pattern;

#define FOR_ENTRIES(e, i) \
    for (int64_t e = a.starts[a.order[i]], stop = a.starts[a.order[i] + 1]; e < stop; e++)

#define FOR_WIDTH(width, run)                                                            \
    (width == 1 ? run(1) : width == 2 ? run(2) : width == 3 ? run(3) : width == 4 ? run(4) \
     : width == 5 ? run(5) : width == 6 ? run(6) : width == 7 ? run(7) : run(8))

/* For each column of L, its parent in the tree and its count of entries below the diagonal. Row i
 * of L has an entry in each column on the paths up the tree from row i of the matrix. `marks` is
 * scratch space. */
void elimination_tree(const Pattern *pattern, int32_t *parents, int64_t *counts, int32_t *marks) {
    const Pattern a = *pattern;
    for (int32_t i = 0; i < a.size; i++) {
        parents[i] = -1, counts[i] = 0, marks[i] = i;
        FOR_ENTRIES(e, i)
            for (int32_t k = a.places[a.columns[e]]; k < i && marks[k] != i; k = parents[k]) {
                if (parents[k] < 0) parents[k] = i;
                counts[k]++, marks[k] = i;
            }
    }
}

/* Fills `rows` from the same paths, in the tree of supernodes. `next` starts as `row_starts`, and
 * `marks` as -1. */
void supernode_rows(const Pattern *pattern, const int32_t *supernode_of, const int32_t *parents,
                    int64_t *next, int32_t *marks, int32_t *rows) {
    const Pattern a = *pattern;
    for (int32_t i = 0; i < a.size; i++)
        FOR_ENTRIES(e, i)
            for (int32_t k = supernode_of[a.places[a.columns[e]]];
                 k < supernode_of[i] && marks[k] != i; k = parents[k])
                rows[next[k]++] = i, marks[k] = i;
}

INLINE void subtract_multiple(Lanes *target, double factor, const Lanes *source) {
    target->low -= factor * source->low, target->high -= factor * source->high;
}

/* x[rows] -= l b, for l of `count` rows and `width` columns. */
INLINE void scatter_product(int width, int64_t count, const int32_t *rows, const double *l,
                            const Lanes *restrict b, Lanes *restrict x) {
    for (int64_t t = 0; t < count; t++, l += width) {
        Lanes sum = {x[rows[t]].low, x[rows[t]].high};
#pragma GCC unroll 8
        for (int j = 0; j < width; j++) subtract_multiple(&sum, l[j], b + j);
        x[rows[t]].low = sum.low, x[rows[t]].high = sum.high;
    }
}

/* Finish a row of L from its updated entries y, which are then cleared. The first `before` columns
 * of the diagonal block are finished already. */
INLINE void finish_row(int width, int before, const double *block, double *y, double *row) {
    for (int c = 0; c < before; c++) {
        for (int j = 0; j < c; j++) y[c] -= y[j] * block[c * width + j];
        row[c] = y[c] / block[c * width + c];
    }
    if (before < width) {
        row[before] = y[before];
        for (int j = 0; j < before; j++) row[before] -= y[j] * row[j];
    }
    for (int c = 0; c < LANES; c++) y[c] = 0;
}

/* `work` starts as zeros, with a row for each unknown and a lane for each column of the current
 * supernode. The list from heads[k], through `links`, holds the supernodes that update supernode k,
 * and `reached` says from which of their rows on. `heads` starts as -1. */
EXPORT void ldl_factor(int64_t count, const int64_t *firsts, const int64_t *row_starts,
                       const int64_t *offsets, const int32_t *rows, double *values,
                       const Pattern *pattern, const double *entries, const int32_t *supernode_of,
                       Lanes *work, int32_t *heads, int32_t *links, int64_t *reached) {
    const Pattern a = *pattern;
    double(*const y)[LANES] = (double(*)[LANES])work;
#define ENLIST(k)                                              \
    if (reached[k] < row_starts[k + 1]) {                      \
        const int32_t target = supernode_of[rows[reached[k]]]; \
        links[k] = heads[target], heads[target] = k;           \
    }
    for (int32_t now = 0; now < count; now++) {
        const int64_t first = firsts[now], end = firsts[now + 1];
        for (int64_t c = first; c < end; c++)
            FOR_ENTRIES(e, c)
                if (a.places[a.columns[e]] >= c) y[a.places[a.columns[e]]][c - first] += entries[e];
        for (int32_t k = heads[now], following; k >= 0; k = following) {
            const int64_t width = firsts[k + 1] - firsts[k], from = reached[k];
            const double *block = values + offsets[k];
            const double *l = block + (width + from - row_starts[k]) * width;
            double b[LANES][LANES] = {{0}};
            int64_t t = from;
            for (; t < row_starts[k + 1] && rows[t] < end; t++)
                for (int j = 0; j < width; j++)
                    b[j][rows[t] - first] = l[(t - from) * width + j] * block[j * width + j];
#define UPDATE(w) scatter_product(w, row_starts[k + 1] - from, rows + from, l, (Lanes *)b, work)
            FOR_WIDTH(width, UPDATE);
            following = links[k], reached[k] = t;
            ENLIST(k)
        }
        const int width = end - first;
        double *block = values + offsets[now], *row = block;
        for (int c = 0; c < width; c++, row += width)
            finish_row(width, c, block, y[first + c], row);
        for (int64_t t = row_starts[now]; t < row_starts[now + 1]; t++, row += width)
            finish_row(width, width, block, y[rows[t]], row);
        reached[now] = row_starts[now];
        ENLIST(now)
    }
}

/* Adds |L| |D| |Lᵀ| x to `sums`, in the order of the factors. */
EXPORT void ldl_absolute_product(int64_t count, const int64_t *firsts, const int64_t *row_starts,
                                 const int64_t *offsets, const int32_t *rows, const double *values,
                                 const double *x, double *sums) {
    for (int64_t k = 0; k < count; k++) {
        const int64_t first = firsts[k], width = firsts[k + 1] - first;
        const int64_t height = width + row_starts[k + 1] - row_starts[k];
        const double *block = values + offsets[k];
        double inner[LANES];
#define ROW(t) (t < width ? first + t : rows[row_starts[k] + t - width])
#define FOR_BELOW_DIAGONAL(c, t) for (int64_t c = 0; c < (t < width ? t : width); c++)
        for (int c = 0; c < width; c++) inner[c] = x[first + c];
        for (int64_t t = 0; t < height; t++) {
            const double factor = x[ROW(t)];
            FOR_BELOW_DIAGONAL(c, t) inner[c] += fabs(block[t * width + c]) * factor;
        }
        for (int c = 0; c < width; c++) sums[first + c] += inner[c] *= fabs(block[c * width + c]);
        for (int64_t t = 0; t < height; t++) {
            double sum = 0;
            FOR_BELOW_DIAGONAL(c, t) sum += fabs(block[t * width + c]) * inner[c];
            sums[ROW(t)] += sum;
        }
    }
}

INLINE void forward(int width, int64_t count, const int32_t *rows, const double *block, Lanes *own,
                    Lanes *x) {
    Lanes b[LANES];
#pragma GCC unroll 8
    for (int c = 0; c < width; c++) {
        b[c].low = own[c].low, b[c].high = own[c].high;
#pragma GCC unroll 8
        for (int j = 0; j < c; j++) subtract_multiple(b + c, block[c * width + j], b + j);
        const double scale = 1 / block[c * width + c];
        own[c].low = scale * b[c].low, own[c].high = scale * b[c].high;
    }
    scatter_product(width, count, rows, block + width * width, b, x);
}

INLINE void backward(int width, int64_t count, const int32_t *rows, const double *block, Lanes *own,
                     const Lanes *x) {
    Lanes b[LANES];
#pragma GCC unroll 8
    for (int c = 0; c < width; c++) b[c].low = own[c].low, b[c].high = own[c].high;
    for (int64_t t = 0; t < count; t++)
#pragma GCC unroll 8
        for (int c = 0; c < width; c++)
            subtract_multiple(b + c, block[(width + t) * width + c], x + rows[t]);
#pragma GCC unroll 8
    for (int c = width - 1; c >= 0; c--) {
#pragma GCC unroll 8
        for (int j = 0; j < c; j++) subtract_multiple(b + j, block[c * width + j], b + c);
        own[c].low = b[c].low, own[c].high = b[c].high;
    }
}

/* For up to LANES right-hand sides, each a row. Unknown i is at places[i] in the factors. */
EXPORT void ldl_solve(int64_t count, const int64_t *firsts, const int64_t *row_starts,
                      const int64_t *offsets, const int32_t *rows, const double *values,
                      const int32_t *places, int64_t lanes, const double *rhs, Lanes *work,
                      double *solution) {
    const int64_t size = firsts[count];
    double(*const x)[LANES] = (double(*)[LANES])work;
    for (int64_t i = 0; i < size; i++)
        for (int c = 0; c < LANES; c++) x[places[i]][c] = c < lanes ? rhs[c * size + i] : 0;
#define SUPERNODE \
    row_starts[k + 1] - row_starts[k], rows + row_starts[k], values + offsets[k], work + firsts[k]
#define FORWARD(w) forward(w, SUPERNODE, work)
#define BACKWARD(w) backward(w, SUPERNODE, work)
    for (int64_t k = 0; k < count; k++) FOR_WIDTH(firsts[k + 1] - firsts[k], FORWARD);
    for (int64_t k = count - 1; k >= 0; k--) FOR_WIDTH(firsts[k + 1] - firsts[k], BACKWARD);
    for (int64_t i = 0; i < size; i++)
        for (int c = 0; c < lanes; c++) solution[c * size + i] = x[places[i]][c];
}
