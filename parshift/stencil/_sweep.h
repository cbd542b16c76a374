/* The loop over a stencil's runs. _kernels.c includes it once for each precision, with REAL as
 * the type, LANES as how many fill an AVX2 register, and TYPED() to make the names distinct. */

typedef REAL TYPED(Lanes) __attribute__((vector_size(32)));
typedef REAL TYPED(Unaligned) __attribute__((vector_size(32), aligned(sizeof(REAL)), may_alias));
#define Lanes TYPED(Lanes)
#define AT(pointer) (*(TYPED(Unaligned) *)(pointer))

typedef struct {
    const Stencil *stencil;
    const REAL *x, *ghosts, *shifts, *rhs, *weights;
    REAL *out;
    int64_t first_out;
    int axes, keep, is_zero;
} TYPED(Operands);

/* The part of a run that is swept. Entries of a block are counted from that of its first row. */
typedef struct {
    int64_t first;
    /* A neighbour's entry e is other[k][e & moves[k]]. At a wall it stays on a row of zeros. */
    const REAL *other[6];
    int64_t moves[6];
    /* The coefficients of the first row, and those of the later rows if they vary. */
    REAL c[6], potential, mass;
    const REAL *conductances, *potentials, *masses;
    /* If so, no coefficient varies, and the walls are in `potential`. Every neighbour then moves. */
    int is_plain;
} TYPED(Run);

/* One value for each row, laid over the lanes of a block in which `rows` rows fill them. */
INLINE Lanes TYPED(by_row)(const REAL *values, int rows) {
    Lanes result;
#pragma GCC unroll 8
    for (int lane = 0; lane < LANES; lane++) result[lane] = values[lane * rows / LANES];
    return result;
}

/* The body for entry e, in row i of the run. LOAD reads a block, and BY_ROW a coefficient. */
#define ENTRY(Type, LOAD, BY_ROW) \
    const Type zero = {0}; \
    const int64_t at = run->first * width + e; \
    Type own = zero, sum = zero, diagonal = zero; \
    if (kernel == TRANSFER ? op->keep : kernel != RELAX) own = LOAD(op->x + at); \
    _Pragma("GCC unroll 6") for (int k = 0; k < directions; k++) { \
        if (kernel == TRANSFER && !(op->axes >> (k / 2) & 1)) continue; \
        const int is_masked = !run->is_plain || kernel == TRANSFER; \
        const Type other = LOAD(run->other[k] + (is_masked ? e & run->moves[k] : e)); \
        const Type c = !run->is_plain && run->conductances \
            ? BY_ROW(run->conductances + k * op->stencil->rows + i) : run->c[k] - zero; \
        /* Differences come first: they are exact for smooth vectors, where a diagonal cancels. */ \
        sum += c * (kernel == APPLY || kernel == DEFECT ? own - other : other); \
        diagonal += c; \
    } \
    if (kernel == TRANSFER) return BY_ROW(op->weights + run->first + i) * (own + sum); \
    const Type reaction = !run->is_plain && run->masses \
        ? BY_ROW(run->potentials + i) - shifts * BY_ROW(run->masses + i) \
        : run->potential - shifts * run->mass; \
    if (kernel == APPLY) return sum + reaction * own; \
    if (kernel == DEFECT && !op->rhs) return -(sum + reaction * own); \
    if (kernel == DEFECT) return LOAD(op->rhs + at) - (sum + reaction * own); \
    /* Where the coefficients are constant, the division is made only once for the run. */ \
    return (LOAD(op->rhs + at) + sum) * (1 / (diagonal + reaction));

INLINE REAL TYPED(entry)(const TYPED(Operands) *op, const TYPED(Run) *run, enum Kernel kernel,
                         int directions, int64_t width, int64_t i, int64_t e, REAL shifts) {
#define ONE(pointer) (*(pointer))
    ENTRY(REAL, ONE, ONE)
}

INLINE Lanes TYPED(entries)(const TYPED(Operands) *op, const TYPED(Run) *run, enum Kernel kernel,
                            int directions, int64_t width, int64_t i, int64_t e, Lanes shifts) {
#define SPREAD(pointer) TYPED(by_row)(pointer, width < LANES ? LANES / width : 1)
    ENTRY(Lanes, AT, SPREAD)
}

/* The last lanes overlap those before them. They are computed first, since `out` may be `x`. */
INLINE void TYPED(sweep_run)(const TYPED(Operands) *op, const TYPED(Run) *run, enum Kernel kernel,
                             int directions, int64_t width, int64_t rows, Lanes shifts) {
    REAL *out = op->out + (run->first - op->first_out) * width;
    if (width > LANES && kernel == APPLY && run->is_plain) {
        /* The lanes run on from one row into the next, and so do the shifts. */
        const int64_t last = rows * width - LANES;
        for (int64_t e = 0, w = 0; e < last; e += LANES, w += LANES - (w + LANES < width ? 0 : width))
            AT(out + e) = TYPED(entries)(op, run, kernel, directions, width, 0, e, AT(op->shifts + w));
        AT(out + last) = TYPED(entries)(op, run, kernel, directions, width, 0, last,
                                        AT(op->shifts + width - LANES));
    } else if (width > LANES && kernel == APPLY) {
        for (int64_t i = 0; i < rows; i++)
            for (int64_t w = 0; w < width; w += LANES) {
                const int64_t from = w + LANES < width ? w : width - LANES, e = i * width + from;
                AT(out + e) =
                    TYPED(entries)(op, run, kernel, directions, width, i, e, AT(op->shifts + from));
            }
    } else if (directions > 2 && LANES % width == 0 && rows * width >= LANES) {
        const int64_t step = LANES / width, last = rows - step;
        const Lanes end =
            TYPED(entries)(op, run, kernel, directions, width, last, last * width, shifts);
        for (int64_t i = 0; i < last; i += step)
            AT(out + i * width) =
                TYPED(entries)(op, run, kernel, directions, width, i, i * width, shifts);
        AT(out + last * width) = end;
    } else {
        for (int64_t i = 0; i < rows; i++)
            for (int64_t w = 0; w < width; w++)
                out[i * width + w] = TYPED(entry)(op, run, kernel, directions, width, i,
                                                  i * width + w, shifts[w % LANES]);
    }
}

INLINE void TYPED(sweep)(const TYPED(Operands) op, enum Kernel kernel, int directions,
                         int64_t width, int64_t start, int64_t stop) {
    static const REAL zeros[LANES];
    const Stencil s = *op.stencil;
    const REAL *conductances = s.conductances, *potentials = s.potentials, *masses = s.masses;
    Lanes shifts = {0};
    if (kernel != TRANSFER)
        for (int lane = 0; lane < LANES; lane++) shifts[lane] = op.shifts[lane % width];
    for (int64_t r = run_of(&s, start); start < stop; start = s.starts[++r]) {
        TYPED(Run) run;
        run.first = start;
#pragma GCC unroll 6
        for (int k = 0; k < directions; k++) {
            const int64_t first = s.neighbours[k * s.runs + r], j = first + start - s.starts[r];
            const int is_zero = first == WALL || op.is_zero;
            run.moves[k] = is_zero ? 0 : -1;
            run.other[k] = is_zero      ? zeros
                           : j < s.rows ? op.x + j * width
                                        : op.ghosts + (j - s.rows) * width;
            run.c[k] = conductances[k * s.runs + r];
        }
        run.conductances = s.conductance_varies ? conductances + start : NULL;
        run.potential = potentials[r], run.mass = masses[r];
        run.potentials = potentials + start, run.masses = s.reaction_varies ? masses + start : NULL;
        const int64_t rows = (s.starts[r + 1] < stop ? s.starts[r + 1] : stop) - start;
        /* The two calls let the compiler give the commonest case a loop of its own, which holds
         * every coefficient in a register. */
        if (run.conductances || run.masses) {
            run.is_plain = 0;
            TYPED(sweep_run)(&op, &run, kernel, directions, width, rows, shifts);
            continue;
        }
#pragma GCC unroll 6
        for (int k = 0; k < directions; k++)
            if (!run.moves[k] && kernel != TRANSFER) {
                run.potential += run.c[k], run.c[k] = 0;
                run.other[k] = (kernel == RELAX ? op.rhs : op.x) + start * width; /* Any numbers. */
            }
        run.is_plain = 1;
        TYPED(sweep_run)(&op, &run, kernel, directions, width, rows, shifts);
    }
}

/* These two turn run-time sizes into constants, so that each case gets a loop of its own. */
INLINE void TYPED(sweep_width)(const TYPED(Operands) op, enum Kernel kernel, int directions,
                               int64_t width, int64_t start, int64_t stop) {
    if (width == 1) TYPED(sweep)(op, kernel, directions, 1, start, stop);
    else if (width == 2) TYPED(sweep)(op, kernel, directions, 2, start, stop);
    else if (width == 4) TYPED(sweep)(op, kernel, directions, 4, start, stop);
    else if (kernel != APPLY) TYPED(sweep)(op, kernel, directions, 8, start, stop);
    else if (width == 3) TYPED(sweep)(op, kernel, directions, 3, start, stop);
    else if (width > LANES) TYPED(sweep)(op, kernel, directions, width, start, stop);
}

INLINE void TYPED(sweep_any)(const TYPED(Operands) op, enum Kernel kernel, int64_t width,
                             int64_t start, int64_t stop) {
    if (op.stencil->directions == 2) TYPED(sweep)(op, kernel, 2, width, start, stop);
    else if (op.stencil->directions == 4) TYPED(sweep_width)(op, kernel, 4, width, start, stop);
    else TYPED(sweep_width)(op, kernel, 6, width, start, stop);
}

#undef AT
#undef ENTRY
#undef Lanes
#undef LANES
#undef ONE
#undef REAL
#undef SPREAD
#undef TYPED
