/* Gustavson's accumulator for one sparse row, which comes out sorted. */
#pragma once
#include <string.h>

#include "_rows.h"

/* A byte marks each column in use, and another each group of 64 columns. Unlike bits, bytes are set
 * without being read, so that no store waits for another. */
typedef struct {
    double *sums;
    uint8_t *marks, *groups;
    int64_t first, last;
} Accumulator;

/* `room` holds zeros, as many as `accumulator_room` in kernels.py gives. */
INLINE Accumulator accumulator_in(double *room, int64_t width, int doubles) {
    const int64_t padded = (width / 512 + 1) * 512;
    uint8_t *marks = (uint8_t *)(room + padded * doubles);
    return (Accumulator){room, marks, marks + padded, INT64_MAX, -1};
}

INLINE void cover(Accumulator *sum, int64_t first, int64_t last) {
    sum->first = first < sum->first ? first : sum->first;
    sum->last = last > sum->last ? last : sum->last;
}

/* Eight marks as the bits of a number. They are cleared. */
INLINE uint64_t take_marks(uint8_t *marks) {
    uint64_t bytes;
    memcpy(&bytes, marks, 8), memset(marks, 0, 8);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    bytes = __builtin_bswap64(bytes);
#endif
    return bytes * 0x0102040810204080u >> 56;
}

/* Moves the row out, and returns its number of entries. */
INLINE int64_t flush(Accumulator *sum, int doubles, int32_t *restrict columns,
                     double *restrict values) {
    int64_t count = 0;
    for (int64_t eight = sum->first >> 9; eight <= sum->last >> 9; eight++)
        for (uint64_t groups = take_marks(sum->groups + 8 * eight); groups; groups &= groups - 1) {
            const int64_t base = 64 * (8 * eight + __builtin_ctzll(groups));
            uint64_t bits = 0;
#pragma GCC unroll 8
            for (int k = 0; k < 64; k += 8) bits |= take_marks(sum->marks + base + k) << k;
            for (; bits; bits &= bits - 1, count++) {
                const int64_t column = base + __builtin_ctzll(bits);
                columns[count] = (int32_t)column;
                if (!doubles) continue;
                memcpy(values + doubles * count, sum->sums + doubles * column, 8 * doubles);
                memset(sum->sums + doubles * column, 0, 8 * doubles);
            }
        }
    sum->first = INT64_MAX, sum->last = -1;
    return count;
}
