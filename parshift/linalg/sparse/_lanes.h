/* Numbers that are worked on together, in `parts` of four. A tile of four rows of eight lanes
 * takes half of AVX2's registers, and has enough independent sums to keep its multipliers busy. */
#pragma once
#include "../_compiler.h"

enum { LANES = 8, PARTS = 2, TILE = 4 }; /* LANES as in ldl.py */

#define FOR_EACH(index, count) _Pragma("GCC unroll 8") for (int index = 0; index < count; index++)

INLINE int64_t least(int64_t one, int64_t other) { return one < other ? one : other; }

INLINE void copy(int parts, Four *target, const Four *source) {
    FOR_EACH(h, parts) target[h] = source[h];
}

INLINE void prefetch(int parts, const Four *row) {
    FOR_EACH(line, (parts + 1) / 2) __builtin_prefetch(row + 2 * line);
}

INLINE void subtract_multiple(int parts, Four *target, double factor, const Four *source) {
    FOR_EACH(h, parts) target[h] -= factor * source[h];
}
