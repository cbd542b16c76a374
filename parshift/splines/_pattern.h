/* The pattern of a sum of element matrices. See element_sums.py. */
#pragma once
#include "../linalg/sparse/_accumulator.h"

/* Pair k couples the functions of the elements tests[k] and trials[k]. Each element has `size`
 * functions, in lines of `length` along the last axis. */
typedef struct {
    int64_t count, size, length;
    const int64_t *tests, *trials;
    const int32_t *functions;
} Pairs;

INLINE const int32_t *functions_of(const Pairs *pairs, int64_t element) {
    return pairs->functions + element * pairs->size;
}

/* Counts the pairs that add to each row. A row is marked unless each of those repeats the pair
 * before it, with the same model and with all its functions' numbers higher by one. */
void count_members(const Pairs *pairs, const int64_t *models, int32_t *counts, uint8_t *is_new) {
    for (int64_t k = 0; k < pairs->count; k++) {
        const int32_t *own = functions_of(pairs, pairs->tests[k]);
        int32_t differs = !k || models[k] != models[k - 1];
        if (!differs) {
            const int32_t *before = functions_of(pairs, pairs->tests[k - 1]);
            for (int64_t a = 0; a < pairs->size; a++) differs |= own[a] - before[a] - 1;
        }
        for (int64_t a = 0; a < pairs->size; a++) counts[own[a]]++;
        for (int64_t a = 0; differs && a < pairs->size; a++) is_new[own[a]] = 1;
    }
}

/* What is known of a pair: it adds to a stored row; the trial functions of each of its lines are
 * numbered consecutively; they are those of the pair before, but for the last of each line. */
enum { IS_NEEDED = 1, IS_CONSECUTIVE = 2, CONTINUES = 4 };

/* Lists the pairs of each stored row; `stored` is −1 for the others. `next` is overwritten. */
void list_members(const Pairs *pairs, const int32_t *stored, int64_t *next, int32_t *members,
                  uint8_t *flags) {
    const int64_t size = pairs->size, length = pairs->length;
    for (int64_t k = 0; k < pairs->count; k++) {
        const int32_t *own = functions_of(pairs, pairs->tests[k]);
        int is_needed = 0;
        for (int64_t a = 0; a < size; a++)
            if (stored[own[a]] >= 0) members[next[stored[own[a]]]++] = (int32_t)k, is_needed = 1;
        if (!is_needed) continue;
        const int32_t *now = functions_of(pairs, pairs->trials[k]);
        const int32_t *before = functions_of(pairs, pairs->trials[k - (k > 0)]);
        int32_t gaps = 0, differs = 0;
        for (int64_t line = 0; line < size; line += length)
            for (int64_t a = line; a < line + length - 1; a++)
                gaps |= now[a + 1] - now[a] - 1, differs |= now[a] - before[a + 1];
        flags[k] = IS_NEEDED | IS_CONSECUTIVE * !gaps | CONTINUES * !differs;
    }
}

/* Marks 3 to 64 consecutive columns. */
INLINE void mark_run(Accumulator row, int64_t first, int64_t count) {
    if (count == 3) memset(row.marks + first, 1, 3);
    for (int64_t at = count - 4; at > -4 && count > 3; at -= 4)
        memset(row.marks + first + (at > 0 ? at : 0), 1, 4);
    row.groups[first >> 6] = row.groups[(first + count - 1) >> 6] = 1;
}

/* The columns of the rows from `progress` on. It stops once more than `room` are stored. */
void find_columns(const Pairs *pairs, int64_t rows, const int64_t *member_starts,
                  const int32_t *members, const uint8_t *flags, int64_t width, Four *marks,
                  int64_t room, int64_t *progress, int64_t *starts, int32_t *columns) {
    Accumulator row = accumulator_in(marks, width, 0);
    const int64_t size = pairs->size, length = pairs->length;
    int64_t i = *progress;
    for (; i < rows && starts[i] <= room; i++) {
        const int32_t *begin = members + member_starts[i], *end = members + member_starts[i + 1];
        for (const int32_t *m = begin, *next; m < end; m = next) {
            const int32_t *others = functions_of(pairs, pairs->trials[*m]);
            next = m + 1;
            if (flags[*m] & IS_CONSECUTIVE) { /* Elements that continue it lengthen its lines. */
                while (next < end && next < m + length && *next == next[-1] + 1
                       && flags[*next] == (IS_NEEDED | IS_CONSECUTIVE | CONTINUES))
                    next++;
                const int64_t count = length + (next - m - 1);
                for (int64_t a = 0; a < size; a += length) {
                    cover(&row, others[a], others[a] + count - 1);
                    mark_run(row, others[a], count);
                }
                continue;
            }
            const int64_t step = m > begin && m[-1] + 1 == *m && flags[*m] & CONTINUES ? length : 1;
            for (int64_t a = step - 1; a < size; a += step) {
                const int64_t column = others[a];
                cover(&row, column, column);
                row.marks[column] = row.groups[column >> 6] = 1;
            }
        }
        starts[i + 1] = starts[i] + flush(&row, 0, columns + starts[i], 0, 0);
    }
    *progress = i;
}
