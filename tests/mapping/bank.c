/* `bank FILE TRANSFERS` verifies the accounts in FILE, then makes TRANSFERS transfers between them,
 * each in one libpmemobj transaction. It prints the count of committed transfers at the start and
 * after each commit. With TRANSFERS -1 it runs until it is killed. */
#include "../run/programs/checks.h"

#include <libpmem.h>
#include <libpmemobj.h>

enum {
    ACCOUNT_COUNT = 500
};

struct bank {
    long transfer_count;
    struct {
        long balance;
        PMEMoid balance_copy; /* an object that contains a copy of `balance` */
    } accounts[ACCOUNT_COUNT];
};

static void verify_accounts(const struct bank *bank)
{
    long sum = 0;
    for (int i = 0; i < ACCOUNT_COUNT; i++) {
        const long *balance_copy = pmemobj_direct(bank->accounts[i].balance_copy);
        CHECK(bank->accounts[i].balance == (balance_copy ? *balance_copy : 0));
        sum += bank->accounts[i].balance;
    }
    CHECK(sum == 0);
}

static void adjust_random_account(struct bank *bank, long amount)
{
    __auto_type account = &bank->accounts[random() % ACCOUNT_COUNT];
    CHECK(!pmemobj_tx_add_range_direct(account, sizeof *account));
    CHECK(!pmemobj_tx_free(account->balance_copy));
    account->balance_copy = pmemobj_tx_alloc(8 + random() % 2000, 1);
    *(long *)pmemobj_direct(account->balance_copy) = account->balance += amount;
}

static void check_is_pmem(const char *path)
{
    size_t size;
    int is_pmem;
    void *base = pmem_map_file(path, 0, 0, 0, &size, &is_pmem);
    CHECK(base && is_pmem && pmem_is_pmem(base, size) && !pmem_unmap(base, size));
}

int main(int argc, char **argv)
{
    CHECK(argc == 3);
    const char *path = argv[1];
    PMEMobjpool *pool = access(path, F_OK) ? pmemobj_create(path, "bank", 12 << 20, 0600)
                                           : pmemobj_open(path, "bank");
    if (!pool)
        dprintf(STDERR_FILENO, "%s\n", pmemobj_errormsg());
    CHECK(pool && !pmemobj_open(path, "bank"));
    check_is_pmem(path);
    struct bank *bank = pmemobj_direct(pmemobj_root(pool, sizeof *bank));
    verify_accounts(bank);
    srandom(bank->transfer_count);
    for (long remaining_count = atol(argv[2]);
         dprintf(STDOUT_FILENO, "%ld\n", bank->transfer_count), remaining_count--;) {
        CHECK(!pmemobj_tx_begin(pool, NULL, TX_PARAM_NONE));
        CHECK(!pmemobj_tx_add_range_direct(&bank->transfer_count, sizeof bank->transfer_count));
        adjust_random_account(bank, ++bank->transfer_count);
        adjust_random_account(bank, -bank->transfer_count);
        pmemobj_tx_commit();
        CHECK(!pmemobj_tx_end());
    }
    pmemobj_close(pool);
}
