/* A left-looking supernodal L D Lᵀ without pivoting, and its solves. ldl.py documents them. */

#include "_lanes.h"

enum { WIDEST = 32, MOST_PARTS = 4 }; /* as in ldl.py */
/* Entries of L, and rows of the right-hand sides, are asked for this many before their use. */
enum { ENTRIES_AHEAD = 1024, ROWS_AHEAD = 128 };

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

/* New places for the columns, in which each subtree is contiguous. `sizes` starts as ones. */
void postorder(int64_t size, const int32_t *parents, int32_t *sizes, int32_t *places) {
    for (int64_t i = 0; i < size; i++)
        if (parents[i] >= 0) sizes[parents[i]] += sizes[i];
    /* Once a column has its place, its entry of `sizes` says where the room for children ends. */
    int32_t end = (int32_t)size;
    for (int64_t i = size - 1; i >= 0; i--) {
        int32_t *room = parents[i] < 0 ? &end : sizes + parents[i];
        places[i] = *room - 1, *room -= sizes[i], sizes[i] = places[i];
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

/* The most rows of so many parts whose sums fit into the registers. */
INLINE int tile_for(int parts) { return parts < MOST_PARTS ? TILE : 3; }

/* x[rows] -= l b, for l of `count` rows and `width` columns. A tile that reaches past the last row
 * repeats it. All loads come before the stores, so that row is changed only once. */
INLINE void scatter_product(int parts, int64_t width, int64_t count, const int32_t *rows,
                            const double *l, const Four *b, Four *x) {
    const int tile = tile_for(parts);
    for (int64_t t = 0; t < count; t += tile) {
        Four sums[TILE][MOST_PARTS], *targets[TILE];
        const double *factors[TILE];
        FOR_EACH(i, tile) {
            const int64_t row = least(t + i, count - 1);
            factors[i] = l + row * width, targets[i] = x + (int64_t)rows[row] * parts;
            copy(parts, sums[i], targets[i]);
        }
        for (int64_t j = 0; j < width; j++) {
            __builtin_prefetch(factors[0] + tile * j + ENTRIES_AHEAD);
            FOR_EACH(i, tile) subtract_multiple(parts, sums[i], factors[i][j], b + j * parts);
        }
        FOR_EACH(i, tile) copy(parts, targets[i], sums[i]);
    }
}

/* b -= lᵀ x[rows], for the first few `columns` of l. */
INLINE void gather_columns(int parts, int columns, int64_t width, int64_t count,
                           const int32_t *rows, const double *l, Four *b, const Four *x) {
    Four sums[TILE][MOST_PARTS];
    FOR_EACH(c, columns) copy(parts, sums[c], b + c * parts);
    for (int64_t t = count - 1; t >= 0; t--) {
        __builtin_prefetch(l + t * width - ENTRIES_AHEAD);
        FOR_EACH(c, columns)
            subtract_multiple(parts, sums[c], l[t * width + c], x + (int64_t)rows[t] * parts);
    }
    FOR_EACH(c, columns) copy(parts, b + c * parts, sums[c]);
}

/* The same for all columns. The rows are taken in pieces that stay in the cache, and from the last,
 * so that a back substitution reads L in one direction. */
INLINE void gather_product(int parts, int64_t width, int64_t count, const int32_t *rows,
                           const double *l, Four *b, const Four *x) {
    for (; count > 0; count -= WIDEST) {
        int64_t c = 0, t = count - least(WIDEST, count);
#define GATHER(n)                  \
    for (; c + n <= width; c += n) \
    gather_columns(parts, n, width, count - t, rows + t, l + t * width + c, b + c * parts, x)
        GATHER(tile_for(parts));
        GATHER(2);
        GATHER(1);
    }
}

/* Solves in place with the unit lower triangle of a diagonal block. */
INLINE void solve_lower(int parts, int64_t width, const double *block, Four *b) {
    for (int64_t j = 0; j + 1 < width; j++) {
        Four known[MOST_PARTS];
        copy(parts, known, b + j * parts);
        for (int64_t c = j + 1; c < width; c++)
            subtract_multiple(parts, b + c * parts, block[c * width + j], known);
    }
}

/* And with its transpose. */
INLINE void solve_upper(int parts, int64_t width, const double *block, Four *b) {
    for (int64_t c = width - 1; c > 0; c--) {
        Four known[MOST_PARTS];
        copy(parts, known, b + c * parts);
        for (int64_t j = 0; j < c; j++)
            subtract_multiple(parts, b + j * parts, block[c * width + j], known);
    }
}

/* In row i and column c of the panel, which holds `size` rows for each group of LANES columns. */
#define PANEL(i, c) panel[((uint64_t)(c) / LANES * size + (i)) * LANES + (uint64_t)(c) % LANES]

/* Turns a supernode's updated entries into those of L and D, and clears the panel. */
INLINE void finish_supernode(int64_t first, int64_t width, int64_t count, const int32_t *rows,
                             int64_t size, double *panel, double *block) {
    for (int64_t i = 0; i < width; i++) {
        double y[WIDEST], *row = block + i * width;
        for (int64_t c = 0; c < width; c++) y[c] = PANEL(first + i, c), PANEL(first + i, c) = 0;
        for (int64_t c = 0; c <= i; c++) {
            for (int64_t j = 0; j < c; j++) y[c] -= y[j] * block[c * width + j];
            row[c] = c < i ? y[c] / block[c * width + c] : y[c];
        }
    }
    for (int64_t t = 0; t < count; t += LANES) { /* Each row of L takes a lane. */
        const int64_t lanes = least(LANES, count - t);
        double y[WIDEST][LANES], *l = block + (width + t) * width;
        for (int64_t c = 0; c < width; c++) {
            FOR_EACH(i, LANES) y[c][i] = PANEL(rows[t + least(i, lanes - 1)], c);
            FOR_EACH(i, LANES) PANEL(rows[t + least(i, lanes - 1)], c) = 0;
        }
        solve_lower(PARTS, width, block, (Four *)y);
        for (int64_t c = 0; c < width; c++) {
            FOR_EACH(h, PARTS) ((Four *)y[c])[h] /= block[c * width + c];
            for (int64_t i = 0; i < lanes; i++) l[i * width + c] = y[c][i];
        }
    }
}

/* The panel starts as zeros, and gathers the current supernode. The list from heads[k], through
 * `links`, holds the supernodes that update supernode k, and `reached` says from which of their
 * rows on. `heads` starts as -1. */
EXPORT void ldl_factor(int64_t count, const int64_t *firsts, const int64_t *row_starts,
                       const int64_t *offsets, const int32_t *rows, double *values,
                       const Pattern *pattern, const double *entries, const int32_t *supernode_of,
                       double *panel, int32_t *heads, int32_t *links, int64_t *reached) {
    const Pattern a = *pattern;
    const int64_t size = a.size;
#define ENLIST(k)                                              \
    if (reached[k] < row_starts[k + 1]) {                      \
        const int32_t target = supernode_of[rows[reached[k]]]; \
        links[k] = heads[target], heads[target] = k;           \
    }
    for (int32_t now = 0; now < count; now++) {
        const int64_t first = firsts[now], end = firsts[now + 1];
        for (int64_t c = first; c < end; c++)
            FOR_ENTRIES(e, c) {
                const int64_t i = a.places[a.columns[e]];
                if (i >= c) PANEL(i, c - first) += entries[e];
            }
        for (int32_t k = heads[now], following; k >= 0; k = following) {
            const int64_t width = firsts[k + 1] - firsts[k], stop = row_starts[k + 1];
            const double *block = values + offsets[k];
            int64_t t = reached[k];
            while (t < stop && rows[t] < end) {
                const int64_t from = t, group = (rows[t] - first) / LANES;
                const int64_t left = first + group * LANES, right = least(left + LANES, end);
                const double *l = block + (width + from - row_starts[k]) * width;
                double b[WIDEST][LANES];
                for (int64_t j = 0; j < width; j++) copy(PARTS, (Four *)b[j], (Four[PARTS]){{0}});
                for (; t < stop && rows[t] < right; t++)
                    for (int64_t j = 0; j < width; j++)
                        b[j][rows[t] - left] = l[(t - from) * width + j] * block[j * width + j];
                scatter_product(PARTS, width, stop - from, rows + from, l, (Four *)b,
                                (Four *)(panel + group * size * LANES));
            }
            following = links[k], reached[k] = t;
            ENLIST(k)
        }
        reached[now] = row_starts[now];
        finish_supernode(first, end - first, row_starts[now + 1] - reached[now],
                         rows + reached[now], size, panel, values + offsets[now]);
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
        double inner[WIDEST];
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

/* Each row of x has 4 `parts` lanes, one for each right-hand side. Spare lanes repeat the last. */
INLINE void solve(int parts, int64_t count, const int64_t *firsts, const int64_t *row_starts,
                  const int64_t *offsets, const int32_t *rows, const double *values,
                  const int32_t *places, int64_t sides, const double *rhs, Four *x,
                  double *solution) {
    const int64_t size = firsts[count];
#define FOR_EACH_ENTRY(statement)                                                           \
    for (int64_t i = 0; i < size; i++) {                                                    \
        double *entry = (double *)(x + (int64_t)places[i] * parts);                         \
        prefetch(parts, x + (int64_t)places[least(i + WIDEST, size - 1)] * parts);          \
        FOR_EACH(c, 4 * parts) statement;                                                   \
    }
#define SUPERNODE                                                          \
    const int64_t width = firsts[k + 1] - firsts[k];                       \
    const int64_t height = row_starts[k + 1] - row_starts[k];              \
    const double *block = values + offsets[k], *l = block + width * width; \
    Four *own = x + firsts[k] * parts
    FOR_EACH_ENTRY(entry[c] = rhs[least(c, sides - 1) * size + i])
    for (int64_t k = 0; k < count; k++) {
        SUPERNODE;
        solve_lower(parts, width, block, own);
        scatter_product(parts, width, height, rows + row_starts[k], l, own, x);
        for (int64_t c = 0; c < width; c++) {
            const double scale = 1 / block[c * width + c];
            FOR_EACH(h, parts) own[c * parts + h] *= scale;
            prefetch(parts, own + (c + ROWS_AHEAD) * parts);
        }
    }
    for (int64_t k = count - 1; k >= 0; k--) {
        SUPERNODE;
        for (int64_t c = 0; c < width; c++) prefetch(parts, own + (c - ROWS_AHEAD) * parts);
        gather_product(parts, width, height, rows + row_starts[k], l, own, x);
        solve_upper(parts, width, block, own);
    }
    FOR_EACH_ENTRY(solution[least(c, sides - 1) * size + i] = entry[c])
}

/* For up to 16 right-hand sides, each a row. Unknown i is at places[i] in the factors. */
EXPORT void ldl_solve(int64_t count, const int64_t *firsts, const int64_t *row_starts,
                      const int64_t *offsets, const int32_t *rows, const double *values,
                      const int32_t *places, int64_t sides, const double *rhs, Four *work,
                      double *solution) {
#define SOLVE(n) \
    solve(n, count, firsts, row_starts, offsets, rows, values, places, sides, rhs, work, solution)
    sides <= 4 ? SOLVE(1) : sides <= 8 ? SOLVE(2) : SOLVE(MOST_PARTS);
}
