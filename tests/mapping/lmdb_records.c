/* `lmdb_records FLAGS COMMITS` adds COMMITS records to an LMDB database and prints the total record
 * count. Each transaction verifies the newest record, which another process may have added. Finally
 * the program verifies all records and copies the database to copy.mdb. */
#include "../run/programs/checks.h"

#include <lmdb.h>

enum {
    RECORD_BYTES = 3000
};

static void check_record(MDB_txn *transaction, MDB_dbi table, size_t key)
{
    char expected[RECORD_BYTES];
    MDB_val value;
    CHECK(!mdb_get(transaction, table, &(MDB_val){sizeof key, &key}, &value));
    memset(expected, (int)key, RECORD_BYTES);
    CHECK(value.mv_size == RECORD_BYTES && !memcmp(value.mv_data, expected, RECORD_BYTES));
}

/* Begins a write transaction and opens `table`. Returns the record count. */
static size_t begin_transaction(MDB_env *database, MDB_txn **transaction, MDB_dbi *table)
{
    MDB_stat status;
    CHECK(!mdb_txn_begin(database, NULL, 0, transaction));
    CHECK(!mdb_dbi_open(*transaction, NULL, MDB_INTEGERKEY, table));
    CHECK(!mdb_stat(*transaction, *table, &status));
    return status.ms_entries;
}

int main(int argc, char **argv)
{
    CHECK(argc == 3);
    bool uses_writemap = !strcmp(argv[1], "writemap");
    MDB_env *database;
    MDB_txn *transaction;
    MDB_dbi table;
    CHECK(!mdb_env_create(&database));
    /* With MDB_WRITEMAP, LMDB extends the file to the map size. */
    CHECK(!mdb_env_set_mapsize(database, uses_writemap ? 12L << 20 : 100L << 30));
    CHECK(!(errno = mdb_env_open(database, ".", uses_writemap ? MDB_WRITEMAP : 0, 0600)));
    for (long remaining_count = atol(argv[2]); remaining_count--;) {
        size_t key = begin_transaction(database, &transaction, &table);
        if (key)
            check_record(transaction, table, key - 1);
        char record[RECORD_BYTES];
        MDB_val value = {RECORD_BYTES, memset(record, (int)key, RECORD_BYTES)};
        CHECK(!mdb_put(transaction, table, &(MDB_val){sizeof key, &key}, &value, 0));
        CHECK(!mdb_txn_commit(transaction));
    }
    size_t record_count = begin_transaction(database, &transaction, &table);
    for (size_t key = 0; key < record_count; key++)
        check_record(transaction, table, key);
    mdb_txn_abort(transaction);
    int copy_fd = open("copy.mdb", O_WRONLY | O_CREAT, 0600);
    CHECK(!mdb_env_copyfd(database, copy_fd));
    mdb_env_close(database);
    printf("%zu\n", record_count);
}
