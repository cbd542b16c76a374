/* Products of a thin block with a large basis, for AVX-512. thin_products.py documents them. */
#ifndef HAS_CPU_DISPATCH
int has_thin_products(void) { return 0; }
#else
int has_thin_products(void) { return __builtin_cpu_supports("avx512f") != 0; }

/* The rows are taken in pieces, so that the block stays in the cache. A tile of FEW of its rows by
 * MANY of the basis fills the registers. A tile that reaches past the last row repeats that row. */
enum { PIECE = 4096, FEW = 4, MANY = 6 };

#define FOR_EACH(index, count) _Pragma("GCC unroll 8") for (int index = 0; index < count; index++)
#define FOR_EACH_TILE                                       \
    for (int64_t start = 0; start < length; start += PIECE) \
        for (int64_t b = 0; b < many; b += MANY)            \
            for (int64_t a = 0; a < few; a += FEW)

INLINE int64_t least(int64_t one, int64_t other) { return one < other ? one : other; }

/* Each product is added to `out`, of the shape (few, many). */
__attribute__((target("avx512f"))) void row_products(int64_t few, int64_t many, int64_t length,
                                                     const double *x, const double *basis,
                                                     double *out) {
    FOR_EACH_TILE {
        const int64_t stop = least(start + PIECE, length);
        const double *left[FEW], *right[MANY];
        FOR_EACH(p, FEW) left[p] = x + least(a + p, few - 1) * length;
        FOR_EACH(q, MANY) right[q] = basis + least(b + q, many - 1) * length;
        Eight sums[FEW][MANY] = {{{0}}};
        int64_t i = start;
        for (; i + 8 <= stop; i += 8)
            FOR_EACH(p, FEW) FOR_EACH(q, MANY)
                sums[p][q] += *(const Eight *)(left[p] + i) * *(const Eight *)(right[q] + i);
        FOR_EACH(p, FEW) FOR_EACH(q, MANY) {
            double sum = 0;
            FOR_EACH(lane, 8) sum += sums[p][q][lane];
            for (int64_t j = i; j < stop; j++) sum += left[p][j] * right[q][j];
            if (a + p < few && b + q < many) out[(a + p) * many + b + q] += sum;
        }
    }
}

/* `coefficients` has the shape (few, many). */
__attribute__((target("avx512f"))) void subtract_combinations(int64_t few, int64_t many,
                                                              int64_t length, double *x,
                                                              const double *coefficients,
                                                              const double *basis) {
    FOR_EACH_TILE {
        const int64_t stop = least(start + PIECE, length);
        const double *right[MANY];
        double *left[FEW], weights[FEW][MANY];
        FOR_EACH(p, FEW) left[p] = x + least(a + p, few - 1) * length;
        FOR_EACH(q, MANY) right[q] = basis + least(b + q, many - 1) * length;
        FOR_EACH(p, FEW) FOR_EACH(q, MANY)
            weights[p][q] = b + q < many ? coefficients[least(a + p, few - 1) * many + b + q] : 0;
        int64_t i = start;
        for (; i + 8 <= stop; i += 8) {
            /* All loads come before the stores, so a repeated row is changed only once. */
            Eight sums[FEW];
            FOR_EACH(p, FEW) sums[p] = *(Eight *)(left[p] + i);
            FOR_EACH(q, MANY) FOR_EACH(p, FEW)
                sums[p] -= weights[p][q] * *(const Eight *)(right[q] + i);
            FOR_EACH(p, FEW) *(Eight *)(left[p] + i) = sums[p];
        }
        for (; i < stop; i++)
            FOR_EACH(p, FEW) FOR_EACH(q, MANY)
                if (a + p < few) left[p][i] -= weights[p][q] * right[q][i];
    }
}
#endif
