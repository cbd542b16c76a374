/* Cutting the cells of a mesh at the zeros of a solid's levels. kernels.py calls these
 * functions, which return a status. Each header builds on those before it. */
#define _GNU_SOURCE
#include <float.h>
#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>

#include "../../linalg/_compiler.h"

/* Raised with kernels.py's whenever a signature changes, so that a stale build is never used. */
const int revision = 4;

#include "_levels.h"
#include "_zeros.h"
#include "_subdivision.h"
#include "_patches.h"
#include "_cells.h"
#include "_rules.h"

const int list_count = LIST_COUNT;

void free_list(List *list) {
    free(list->data);
    *list = (List){0};
}

static int status_of(const Levels *levels) {
    return isnan(levels->undefined[0]) ? DONE : UNDEFINED;
}

static void list_levels(const Levels *levels, Function *functions) {
    for (int level = 0; level < levels->level_count; level++)
        functions[level] = level_function(levels, level);
}

/* Marks the boxes in which a level may bound something. */
int mark_mixed(Levels *levels, const Box *boxes, int64_t count, uint8_t *is_mixed) {
    Function functions[levels->level_count + 1];
    Pair pairs[levels->level_count + 1];
    list_levels(levels, functions);
    for (int64_t at = 0; at < count; at++) {
        for (int level = 0; level < levels->level_count; level++)
            pairs[level] = (Pair){functions + level};
        is_mixed[at] = screened(levels, boxes + at, pairs, (int)levels->level_count) > 0;
    }
    return DONE;
}

/* Only halves the cells, and lists the boxes that are bent. */
int find_bent(Levels *levels, List *lists, const Cells *cells, const int8_t *states,
              int64_t most_depth) {
    Work work = {levels, lists};
    Function functions[levels->level_count + 1];
    if (setjmp(work.out_of_memory)) return OUT_OF_MEMORY;
    list_levels(levels, functions);
    for (int32_t cell = 0; cell < cells->count && status_of(levels) == DONE; cell++) {
        if (states[cell] != MIXED) continue;
        const Box box = box_of(cells, cell);
        const int branches = subdivide(&work, CELL_TREE, &box, 0, functions,
                                       (int)levels->level_count, (int)most_depth);
        for (int at = 0; at < branches; at++)
            if (branch_of(&work, CELL_TREE, at)->is_bent)
                note_bent(&work, branch_of(&work, CELL_TREE, at), cell);
    }
    return status_of(levels);
}

/* Fills the table of cells, and lists their boxes, regions and patches, inside or not. */
int cut_cells(Levels *levels, List *lists, const Cells *cells, const int8_t *states,
              const double *poles, int64_t pole_count) {
    Work work = {levels, lists, poles, pole_count};
    Function functions[levels->level_count + 1];
    if (setjmp(work.out_of_memory)) return OUT_OF_MEMORY;
    list_levels(levels, functions);
    extend(&work, lists + NODES, cells->count * sizeof(Node));
    for (int32_t cell = 0; cell < cells->count; cell++) {
        *table_place(cells, cells->levels[cell], cells->cells + 3 * (int64_t)cell) = cell;
        ITEMS(Node, lists + NODES)[cell] = (Node){.first_child = -1};
        if (states[cell] == EMPTY) continue;
        const int status = cut_cell(&work, cells, cell, functions,
                                    states[cell] == MIXED ? (int)levels->level_count : 0);
        if (status_of(levels) != DONE) return UNDEFINED;
        if (status != DONE) return status;
    }
    return DONE;
}

/* Once the regions inside are numbered, lists their links, and the walls in faces of boxes. */
int link_cells(Levels *levels, List *lists, const Cells *cells) {
    Work work = {levels, lists};
    if (setjmp(work.out_of_memory)) return OUT_OF_MEMORY;
    for (int32_t cell = 0; cell < cells->count; cell++) {
        const Box box = box_of(cells, cell);
        cross_faces(&work, cells, cell, cells->nodes + cell, &box, 0);
    }
    return status_of(levels);
}

/* The number of the region that holds each point. */
int locate(Levels *levels, const Cells *cells, const double *points, int64_t count,
           int64_t *regions) {
    Box box;
    for (int64_t at = 0; at < count; at++)
        regions[at] =
            number_at(levels, cells, leaf_at(cells, points + 3 * at, 0, &box), points + 3 * at);
    return DONE;
}

/* The arrays of a `Rule` on some patches, each in its cell. `slopes` is the matrix of
 * differentiation if they are surfaces, and else NULL. */
int patch_rules(Levels *levels, const Patch *patches, const int64_t *which, const int64_t *cells,
                const int64_t *cell_levels, int64_t count, const Gauss *gauss, const double *slopes,
                double *s, double *t, double *u, double *weights) {
    const int64_t ns = gauss[0].count, lines = ns * gauss[1].count, points = lines * gauss[2].count;
    double of_s[ns], of_t[lines];
    for (int64_t at = 0; at < count; at++) {
        const Patch *patch = patches + which[at];
        double *by_span[3];
        for (int span = 0; span < 3; span++)
            by_span[span] = weights + ((slopes ? patch->axes[span] * count : 0) + at) * points;
        const Nest nest = {{s + at * ns, t + at * lines, u + at * points},
                           {of_s, of_t, by_span[2]}};
        nested_rule(levels, patch, cells + 3 * at, cell_levels[at], gauss, slopes != NULL, nest);
        if (slopes) side_areas(nest, gauss, slopes, by_span[0], by_span[1]);
    }
    return status_of(levels);
}
