/* Gustavson's accumulator for up to four sparse rows at once, which come out sorted. */
#pragma once
#include <string.h>

#include "_rows.h"

/* Each column has some vectors, with a lane for each row, and a mark with a bit for each row that
 * has that column. A further byte marks each group of 64 columns in use. */
typedef struct {
    Four *sums;
    uint8_t *marks, *groups;
    int64_t first, last;
} Accumulator;

/* `room` holds zeros, as many as `accumulator_room` in kernels.py gives. */
INLINE Accumulator accumulator_in(Four *room, int64_t width, int fours) {
    const int64_t padded = (width / 512 + 1) * 512;
    uint8_t *marks = (uint8_t *)(room + padded * fours);
    return (Accumulator){room, marks, marks + padded, INT64_MAX, -1};
}

INLINE void cover(Accumulator *sum, int64_t first, int64_t last) {
    sum->first = first < sum->first ? first : sum->first;
    sum->last = last > sum->last ? last : sum->last;
}

/* A bit for each of eight marks that is not 0. Each is below 128. */
INLINE uint64_t bits_of(const uint8_t *marks) {
    uint64_t bytes;
    memcpy(&bytes, marks, 8);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    bytes = __builtin_bswap64(bytes);
#endif
    return ((bytes + 0x7f7f7f7f7f7f7f7fu) >> 7 & 0x0101010101010101u) * 0x0102040810204080u >> 56;
}

/* Moves the row out, and returns its number of entries. With no values, only columns are given. */
INLINE int64_t flush(Accumulator *sum, int fours, int32_t *restrict columns,
                     uint8_t *restrict marks, Four *restrict values) {
    int64_t count = 0;
    for (int64_t eight = sum->first >> 9; eight <= sum->last >> 9; eight++) {
        for (uint64_t groups = bits_of(sum->groups + 8 * eight); groups; groups &= groups - 1) {
            const int64_t base = 64 * (8 * eight + __builtin_ctzll(groups));
            uint64_t bits = 0;
#pragma GCC unroll 8
            for (int k = 0; k < 64; k += 8) bits |= bits_of(sum->marks + base + k) << k;
            for (; bits; bits &= bits - 1, count++) {
                const int64_t column = base + __builtin_ctzll(bits);
                columns[count] = (int32_t)column;
                if (fours) marks[count] = sum->marks[column];
                for (int w = 0; w < fours; w++) {
                    values[fours * count + w] = sum->sums[fours * column + w];
                    sum->sums[fours * column + w] = (Four){0};
                }
            }
            memset(sum->marks + base, 0, 64);
        }
        memset(sum->groups + 8 * eight, 0, 8);
    }
    sum->first = INT64_MAX, sum->last = -1;
    return count;
}
