"""Programs with worker processes: `workers.py POOL PROGRAM [START_METHOD]`."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import fsspec

fsspec.register_implementation("pmfs", "pmfs.fsspec.PoolFileSystem", clobber=True)

SIZE = 300_000


def run_task(pool, number):
    """Reopens the pool for each step, as pandas does."""
    with fsspec.open(f"pmfs://out/{number}", "w", pool=pool) as file:
        file.write(str(number))
    fsspec.filesystem("pmfs", pool=pool).pipe("shared/file", bytes([number]) * SIZE)
    fs = fsspec.filesystem("pmfs", pool=pool)
    with fs.transaction:
        fs.copy("shared/file", f"copies/{number}")
        assert not fs.exists(f"copies/{number}")
    with fs.open("log", "ab") as file:
        file.write(b"%03d\n" % number)
    assert fs.ls("shared", detail=False) == ["/shared/file"]
    for data in fs.cat(["shared/file", f"copies/{number}"]).values():
        assert data == data[:1] * SIZE
    return int(fs.cat(f"out/{number}"))


def run_tasks(pool, start_method):
    """With fork, workers are replaced after three tasks. The last workers are terminated."""
    pool_options = {"maxtasksperchild": 3} if start_method == "fork" else {}
    with multiprocessing.get_context(start_method).Pool(3, **pool_options) as workers:
        assert workers.starmap(run_task, [(pool, n) for n in range(40)], 1) == list(range(40))


def load_sample(file, results, number):
    file.seek(number)
    results.put((number, file.read(1)[0]))


def run_loader(pool, start_method):
    """As in a data loader, each epoch's daemonic workers inherit an open file."""
    context, fs = multiprocessing.get_context(start_method), fsspec.filesystem("pmfs", pool=pool)
    fs.pipe("samples", bytes(range(9)))
    with fs.open("samples") as file:
        for epoch in range(2):
            results = context.SimpleQueue()
            arguments = [(file, results, number) for number in range(3)]
            workers = [
                context.Process(target=load_sample, args=worker_arguments, daemon=True)
                for worker_arguments in arguments
            ]
            for worker in workers:
                worker.start()
            for worker in workers:
                worker.join()
                assert worker.exitcode == 0
            assert sorted(results.get() for _ in workers) == [(0, 0), (1, 1), (2, 2)]
            assert file.read(1)[0] == epoch


def scale_frame(pool, number):
    import pandas as pd

    frame = pd.read_csv("pmfs://in.csv", storage_options={"pool": pool})
    (frame * number).to_csv(f"pmfs://out/{number}.csv", storage_options={"pool": pool})
    return frame.n.sum()


def run_frames(pool, start_method):
    fsspec.filesystem("pmfs", pool=pool).pipe("in.csv", b"n\n1\n2\n")
    with ProcessPoolExecutor(2, multiprocessing.get_context(start_method)) as workers:
        assert list(workers.map(scale_frame, [pool] * 40, range(40))) == [3] * 40


def run_cluster(pool):
    import dask.dataframe as dd
    import pandas as pd
    from distributed import Client, LocalCluster

    options = {"storage_options": {"pool": pool}}
    frame = pd.DataFrame({"n": range(1000)})
    loopback_options = {"host": "127.0.0.1", "dashboard_address": None}
    loopback_options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **loopback_options) as local_cluster,
        Client(local_cluster) as client,
    ):
        dd.from_pandas(frame, npartitions=8).to_csv("pmfs://csv/*.csv", index=False, **options)
        client.restart()
        (dd.read_csv("pmfs://csv/*.csv", **options) * 2).to_parquet("pmfs://parquet", **options)
        assert dd.read_parquet("pmfs://parquet", **options).n.sum().compute() == 2 * frame.n.sum()


if __name__ == "__main__":
    globals()[sys.argv[2]](sys.argv[1], *sys.argv[3:])
