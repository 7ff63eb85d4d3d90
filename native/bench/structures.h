/* The benchmark's data structures. Each operation is the body of one transaction. */
#pragma once

#include "bench/store.h"

struct operation {
    uint32_t key;
    bool succeeded; /* the key was found, or for an insertion was not */
};

/* A chained hash table of keys and 8-byte values. */
int hash_find(struct access *access, void *operation);
int hash_insert(struct access *access, void *operation);
int hash_remove(struct access *access, void *operation);
int hash_audit(struct access *access, void *counters);

/* A B+ tree of keys and records that have one field of YCSB's 100 bytes. */
int btree_find(struct access *access, void *operation);
int btree_update(struct access *access, void *operation);
int btree_insert(struct access *access, void *operation);
int btree_audit(struct access *access, void *counters);
