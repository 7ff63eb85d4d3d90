#include "bench/tree_mix.h"

#include "core/core.h"

int tree_mix_run(struct rtree *tree, struct tree_mix *mix)
{
    struct rtree_hits hits = {0};
    uint64_t total = mix->insert_count + mix->query_count, inserted = 0, hit_count = 0, done;
    int64_t started_ns;
    while ((started_ns = monotonic_ns()) < mix->start_ns)
        cpu_relax();
    int error = 0;
    for (uint64_t step = 0; step < total && !error; step++) {
        if (inserted * total < (step + 1) * mix->insert_count) {
            error = rtree_insert(tree, &mix->inserts[inserted++], 1, &done);
        } else {
            hits.count = 0;
            error = rtree_search(tree, mix->queries[step - inserted].box, &hits);
            hit_count += hits.count;
        }
    }
    mix->elapsed_ns = monotonic_ns() - started_ns;
    mix->hits = hit_count;
    rtree_hits_free(&hits);
    return error;
}
