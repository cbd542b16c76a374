/* The loops that keep sums in registers. _kernels.c includes this once for each `Vector`, since a
 * vector that is wider than the registers lives in memory, and is ten times as slow. */
#define LANES ((int)(sizeof(Vector) / sizeof(double)))

/* UᵀU = K + εI, a tile of 8 rows at a time. Returns whether all pivots were positive. */
static TARGET int NAMED(cholesky)(int64_t panels, const double *matrix, double epsilon,
                                  double *upper) {
    for (int64_t j = 0; j < panels; j++)
        for (int64_t i = 0; i <= j; i++)
            for (int first = 0; first < 8; first += LANES) {
                const double *left = upper + panel_start(i);
                const double *given = matrix + 64 * (j * panels + i) + first;
                double *column = upper + panel_start(j) + first;
                Vector tile[8];
                FOR_EACH(r, 8) tile[r] = *(const Vector *)(given + 8 * r);
                for (int64_t m = 0; m < 8 * i; m++)
                    FOR_EACH(r, 8) tile[r] -= left[8 * m + r] * *(Vector *)(column + 8 * m);
                left += 64 * i, column += 64 * i;
                FOR_EACH(r, 8) {
                    const int has_pivot = i == j && r / LANES == first / LANES;
                    const double pivot = tile[r][r % LANES] + epsilon;
                    if (has_pivot && !(pivot > 0)) return 0;
                    if (i == j && r >= first + LANES) { /* Below the diagonal. */
                        *(Vector *)(column + 8 * r) = (Vector){0};
                        continue;
                    }
                    const double reciprocal = has_pivot ? 1 / sqrt(pivot) : left[9 * r];
                    *(Vector *)(column + 8 * r) = tile[r] *= reciprocal;
                    if (has_pivot) column[8 * r + r % LANES] = reciprocal;
                    FOR_EACH(s, 8) if (s > r) tile[s] -= left[8 * r + s] * tile[r];
                }
            }
    return 1;
}

/* Subtracts (row of A − σM) x from `out`. Several sums run side by side, since each addition has to
 * wait for the one before it. The `next` row is asked for meanwhile, or it would wait for memory. */
INLINE void NAMED(subtract_row)(int eights, Row row, Row next, double shift, const double *block,
                                double *out) {
    const int parts = 8 * eights / LANES, ways = parts > 2 ? 2 : 4;
    const Vector *x = (const Vector *)block + row.shift * parts;
    Vector sums[4][4] = {{{0}}};
    int64_t e = 0;
#define ADD(k, e)                                                                                 \
    FOR_EACH(w, parts)                                                                            \
    sums[k][w] += (row.values[2 * (e)] - shift * row.values[2 * (e) + 1]) *                       \
                  x[(int64_t)row.columns[e] * parts + w]
    for (; e + 4 <= row.count; e += 4) {
        __builtin_prefetch(next.values + 2 * e, 0, 2);
        __builtin_prefetch(next.columns + e, 0, 2);
        FOR_EACH(k, 4) ADD(k % ways, e + k);
    }
    for (; e < row.count; e++) ADD(0, e);
    FOR_EACH(w, parts) ((Vector *)out)[w] -= (sums[0][w] + sums[1][w]) + (sums[2][w] + sums[3][w]);
}

/* The same for some rows, which are followed by `AHEAD` more. Long ones are taken in pieces, since
 * neighbours read mostly the same part of x, and that then stays in the first cache. */
INLINE void NAMED(subtract_rows)(int eights, int count, const Task *tasks, double shift,
                                 const double *x) {
    const int64_t pieces = 1 + tasks->row.count * eights / PIECE;
    for (int64_t piece = 0; piece < pieces; piece++)
        for (int k = 0; k < count; k++) {
            const int is_within = k + AHEAD < count || piece + 1 == pieces || count < AHEAD;
            const Row next = piece_of(tasks[is_within ? k + AHEAD : k + AHEAD - count].row,
                                      k + AHEAD < count ? piece : (piece + 1) % pieces, pieces);
            NAMED(subtract_row)(eights, piece_of(tasks[k].row, piece, pieces), next, shift, x,
                                tasks[k].out);
        }
}

INLINE void NAMED(subtract_all)(int eights, int64_t count, Task *tasks, double shift,
                                const double *x) {
    for (int k = 0; k < AHEAD && count; k++) tasks[count + k] = tasks[count - 1];
    for (int64_t k = 0; k < count; k += GROUP)
        NAMED(subtract_rows)(eights, count - k < GROUP ? count - k : GROUP, tasks + k, shift, x);
}

/* The members that block b shares with the one just `solved` have no residual left, which spares a
 * third of the rows. That one is −1 if there is none. Returns as `correct`. */
INLINE int NAMED(relax_block)(int eights, const Blocks *blocks, int64_t b, int64_t solved,
                              double shift, double *x, const double *rhs, double *residuals,
                              float *y) {
    const int64_t first = blocks->starts[b], stop = blocks->starts[b + 1], width = 8 * eights;
    const int32_t *rows = blocks->rows;
    const int32_t *known = rows + (solved < 0 ? 0 : blocks->starts[solved]);
    const int32_t *end = rows + blocks->starts[solved + 1];
    Task tasks[stop - first + AHEAD];
    int64_t count = 0;
    for (int64_t i = first; i < stop; i++) {
        double *out = residuals + (i - first) * width;
        while (known < end && *known < rows[i]) known++;
        if (known < end && *known == rows[i]) {
            memset(out, 0, width * sizeof *out);
            continue;
        }
        memcpy(out, rhs + blocks->places[i] * width, width * sizeof *out);
        tasks[count++] = (Task){member_row(blocks, i), out};
    }
    NAMED(subtract_all)(eights, count, tasks, shift, x);
    return correct(eights, blocks, b, residuals, y, x);
}

static TARGET int NAMED(relax)(const Blocks *blocks, int64_t b, int64_t solved, double shift,
                               int64_t eights, double *x, const double *rhs, double *residuals,
                               float *y) {
    if (eights == 1) return NAMED(relax_block)(1, blocks, b, solved, shift, x, rhs, residuals, y);
    return NAMED(relax_block)(2, blocks, b, solved, shift, x, rhs, residuals, y);
}

static TARGET void NAMED(residual)(const Csr *pair, double shift, int64_t eights, const double *x,
                                   const double *rhs, double *out) {
    Task tasks[32 * GROUP + AHEAD];
    for (int64_t i = 0, count; i < pair->height; i += count) {
        count = pair->height - i < 32 * GROUP ? pair->height - i : 32 * GROUP;
        memcpy(out + 8 * eights * i, rhs + 8 * eights * i, 8 * eights * count * sizeof *out);
        for (int64_t k = 0; k < count; k++)
            tasks[k] = (Task){row_of(pair, i + k), out + 8 * eights * (i + k)};
        if (eights == 1) NAMED(subtract_all)(1, count, tasks, shift, x);
        else NAMED(subtract_all)(2, count, tasks, shift, x);
    }
}

#undef Vector
#undef NAMED
#undef TARGET
