/* Splits as the R*-tree does: chooses the axis whose partitions have the least margin, then the
 * partition with the least overlap. */
#include "rtree/grouping.h"

struct partition {
    uint16_t order[MAX_WIDTH];
    uint32_t retained_count;
    double margins; /* the sum over every partition along this axis */
};

/* Insertion sort, which unlike qsort stays in bounds when a key is NaN. */
static uint32_t sort_by_axis(const struct rtree *tree, const struct node *node, uint32_t axis,
                             uint16_t *order)
{
    double centres[MAX_WIDTH];
    uint32_t count = 0;
    for_each_slot (slot, node) {
        const double *box = get_entry(tree, node, slot)->box;
        double centre = box[axis] / 2 + box[tree->dimensions + axis] / 2;
        uint32_t position = count++;
        for (; position > 0 && centres[position - 1] > centre; position--) {
            centres[position] = centres[position - 1];
            order[position] = order[position - 1];
        }
        centres[position] = centre;
        order[position] = (uint16_t)slot;
    }
    return count;
}

static void partition_by_axis(const struct rtree *tree, const struct node *node, uint32_t axis,
                              struct partition *partition)
{
    uint32_t d = tree->dimensions, count = sort_by_axis(tree, node, axis, partition->order);
    uint32_t min_count = MAX(count * 2 / 5, 1);
    struct box head = {0}, tails[MAX_WIDTH];
    for (uint32_t i = count; i-- > 0;) {
        memcpy(&tails[i], get_entry(tree, node, partition->order[i])->box, 2 * d * sizeof(double));
        if (i == 0)
            memcpy(&head, &tails[0], 2 * d * sizeof(double));
        if (i + 1 < count)
            box_include(tails[i].sides, tails[i + 1].sides, d);
    }
    struct cost lowest = {0};
    partition->margins = 0;
    partition->retained_count = min_count;
    for (uint32_t retained_count = 1; retained_count + min_count <= count; retained_count++) {
        box_include(head.sides, get_entry(tree, node, partition->order[retained_count - 1])->box,
                    d);
        if (retained_count < min_count)
            continue;
        struct measure a = box_measure(head.sides, d),
                       b = box_measure(tails[retained_count].sides, d);
        struct cost cost = {box_compute_overlap(head.sides, tails[retained_count].sides, d),
                            a.volume + b.volume, a.margin + b.margin};
        partition->margins += a.margin + b.margin;
        if (retained_count == min_count || cost_is_lower(cost, lowest)) {
            lowest = cost;
            partition->retained_count = retained_count;
        }
    }
}

struct state choose_retained_entries(const struct rtree *tree, const struct node *node)
{
    ASSERT(node_count_entries(node) >= 2);
    struct partition best, other;
    partition_by_axis(tree, node, 0, &best);
    for (uint32_t axis = 1; axis < tree->dimensions; axis++) {
        partition_by_axis(tree, node, axis, &other);
        if (other.margins < best.margins)
            best = other;
    }
    struct state state = node->state;
    for (uint32_t i = best.retained_count; i < node_count_entries(node); i++)
        state_set(&state, best.order[i], false);
    return state;
}
