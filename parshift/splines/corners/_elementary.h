/* exp, log, atan2, sin and cos of four numbers at once, to a few units in the last place. The C
 * library's take one number at a time, and would be most of the cost of a corner function.
 *
 * Each reduces its argument to a short interval and sums a Taylor series there. Choices are made
 * with bit masks, since GCC compares vectors one entry at a time in a function that it clones. */
#pragma once
#include <math.h>

#include "../../linalg/_compiler.h"

typedef uint64_t Bits __attribute__((vector_size(32), aligned(8), may_alias));

#define ALL(x) ((Four){0} + (x))
#define SIGN (UINT64_C(1) << 63)
/* Adding it rounds a number to a whole one, which then stands in the lowest bits. */
#define ROUNDER 0x1.8p52
#define SERIES _Pragma("GCC unroll 24")

INLINE Four where_negative(Four test, Four yes, Four no) {
    const Bits mask = -((Bits)test >> 63);
    return (Four)(((Bits)yes & mask) | ((Bits)no & ~mask));
}

INLINE Four nearest_whole(Four x) { return (x + ROUNDER) - ROUNDER; }

INLINE double inverse_factorial(int n) {
    double product = 1;
    SERIES for (int k = 2; k <= n; k++) product *= k;
    return 1 / product;
}

/* Below −300 it gives exp(−300), so that no later product is a slow subnormal number. */
INLINE Four exponential(Four x) {
    x = where_negative(x + 300, ALL(-300.0), x);
    const Four rounded = x * M_LOG2E + ROUNDER, k = rounded - ROUNDER;
    const Four rest = x - k * 0x1.62e42feep-1 - k * 0x1.a39ef35793c76p-33; /* log 2, in two parts */
    Four sum = {0};
    SERIES for (int n = 13; n >= 0; n--) sum = sum * rest + inverse_factorial(n);
    return sum * (Four)(((Bits)rounded + 1023) << 52);
}

/* Of positive, normal numbers. */
INLINE Four logarithm(Four x) {
    const Bits exponent = (((Bits)x - (Bits)ALL(M_SQRT1_2) + SIGN) >> 52) - (SIGN >> 52);
    const Four mantissa = (Four)((Bits)x - (exponent << 52));
    const Four t = (mantissa - 1) / (mantissa + 1), square = t * t;
    Four sum = {0};
    SERIES for (int n = 10; n >= 0; n--) sum = sum * square + 2.0 / (2 * n + 1);
    return sum * t + ((Four)(exponent + (Bits)ALL(ROUNDER)) - ROUNDER) * M_LN2;
}

INLINE Four arctangent(Four y, Four x) {
    const Four across = (Four)((Bits)x & ~SIGN), up = (Four)((Bits)y & ~SIGN);
    const Four low = where_negative(across - up, across, up);
    const Four high = where_negative(across - up, up, across) + 1e-300;
    const Four excess = high * (M_SQRT2 - 1) - low;
    const Four t = where_negative(excess, low - high, low) / where_negative(excess, low + high, high);
    const Four square = -t * t;
    Four sum = {0};
    SERIES for (int n = 19; n >= 0; n--) sum = sum * square + 1.0 / (2 * n + 1);
    Four angle = sum * t + where_negative(excess, ALL(M_PI_4), ALL(0.0));
    angle = where_negative(across - up, M_PI_2 - angle, angle);
    return (Four)((Bits)where_negative(x, M_PI - angle, angle) ^ ((Bits)y & SIGN));
}

INLINE void sine_and_cosine(Four x, Four *sine, Four *cosine) {
    const Four rounded = x * M_2_PI + ROUNDER, k = rounded - ROUNDER;
    const Four rest = x - k * 0x1.921fb544p0 - k * 0x1.0b4611a626331p-34; /* π / 2, in two parts */
    const Four square = -rest * rest;
    Four odd = {0}, even = {0};
    SERIES for (int n = 8; n >= 0; n--) {
        odd = odd * square + inverse_factorial(2 * n + 1);
        even = even * square + inverse_factorial(2 * n);
    }
    odd *= rest;
    const Bits quarters = (Bits)rounded;
    const Four is_swapped = (Four)(quarters << 63);
    *sine = (Four)((Bits)where_negative(is_swapped, even, odd) ^ (quarters << 62 & SIGN));
    *cosine = (Four)((Bits)where_negative(is_swapped, odd, even) ^ ((quarters + 1) << 62 & SIGN));
}
