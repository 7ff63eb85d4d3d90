"""The program that test_kill.py kills: `crash_program.py POOL LOCK PROGRESS_FILE`.

Each worker thread records the sequence number of its last completed operation in a shared mapping
of PROGRESS_FILE.
"""

import itertools
import mmap
import sys
import threading

import pmfs

# The size of each writer's region in the file "shared". Adjacent regions share a page.
REGION_BYTES = (104, 4096, 20_000, 5_000_000)
APPENDER, PUBLISHER = len(REGION_BYTES), len(REGION_BYTES) + 1
WORKER_COUNT = PUBLISHER + 1
RECORD_BYTES = 24


def create_pattern(sequence_number, size):
    return sequence_number.to_bytes(8, "little") * (size // 8)


def get_region_offset(writer):
    return sum(REGION_BYTES[:writer])


def main(pool_path, lock, progress_path):
    with open(progress_path, "rb+") as progress:
        last_completed = memoryview(mmap.mmap(progress.fileno(), 0)).cast("Q")
    pool = pmfs.Pool.open(pool_path, lock=lock)
    shared, log = pool.open("shared", "rb+"), pool.open("log", "ab")
    orphan = pool.open("orphan", "wb")
    pool.unlink("orphan")
    orphan.write(bytes(100_000))

    def run_operation(worker, sequence_number):
        if worker == APPENDER:
            log.write(create_pattern(sequence_number, RECORD_BYTES))
        elif worker == PUBLISHER:
            with pool.open("next", "wb") as file:
                file.write(create_pattern(sequence_number, 5000))
            pool.replace("next", "current")
        else:
            shared.pwrite(
                create_pattern(sequence_number, REGION_BYTES[worker]), get_region_offset(worker)
            )

    def run_worker(worker):
        for sequence_number in itertools.count(1):
            run_operation(worker, sequence_number)
            last_completed[worker] = sequence_number

    for worker in range(WORKER_COUNT):
        threading.Thread(target=run_worker, args=[worker], daemon=True).start()
    sys.stdin.read()  # Ends this process if the test dies first.


if __name__ == "__main__":
    main(*sys.argv[1:])
