"""Queries take no lock, but each result must match the state of the pool at one instant."""

import itertools
import os
import random
import stat
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from types import SimpleNamespace

import pytest
import trio

import pmfs
from pmfs.engine.rtree import RTree
from pmfs.fs.namespace.names import ROOT, Creator
from pmfs.regions.local import LocalRegions
from pmfs.service.caller_rules import CallerRules
from pmfs.service.permissions import Credentials
from pmfs.service.region_requests import RegionRequests
from pmfs.service.submounts import Submounts
from tests.support.compiled import is_engine_wrapper, wrap_engine_calls
from tests.support.model.snapshot import remove_everything
from tests.support.polling import wait_until
from tests.support.regions import BOX, boxes_intersect, create_unbounded_box, generate_box
from tests.support.threads import repeat_in_threads

UNBOUNDED_BOX = create_unbounded_box(1)
OTHER_USER_CREDENTIALS = Credentials(4321, 4321, frozenset([4321]), 0)
TIMEOUT_SECONDS = 20


def create_file(fs, path, box=None):
    fs.open(path, "wb").close()
    if box:
        fs.setxattr(path, BOX, box)


def reset_tree(pool):
    for name in pool.spatial_indexes():
        pool.spatial_index(name).drop()
    remove_everything(pool)
    for path in ("top", "top/a", "top/a/b", "top/c"):
        pool.mkdir(path)
        pool.chmod(path, 0o755)
    pool.symlink("a", "top/link")
    index = pool.spatial_index("i", 1)
    for number, path in enumerate(("top/a/b/f", "top/a/g")):
        create_file(pool, path, b"0,1")
        index.insert_many([(0, 1), (2, 3)], path, number)
    return index


def swap_parent_and_child(pool):
    pool.rename("top/a/b", "top/b")
    yield
    pool.rename("top/a", "top/b/a")


def move_boxes(pool):
    # After this rename, no result may pair an old path with a new box.
    pool.rename("top/a/b", "top/b")
    yield
    pool.setxattr("top/a/g", BOX, b"5,6")
    with pool.open("top/c/filler", "wb") as file:
        for page in range(40):  # One of these writes reuses the page of the old attribute.
            file.pwrite(b"x" * 4096, page * 4096)


def remove_boxes(pool):
    pool.removexattr("top/a/g", BOX)
    yield
    # Removing the last one-dimensional box frees its R-tree.
    pool.setxattr("top/a/b/f", BOX, b"5,6,7,8")
    yield
    create_file(pool, "top/c/over", b"1,2,3,4,5,6")


def reuse_inode(pool):
    pool.rename("top/a/b", "top/b")
    yield
    pool.unlink("top/a/g")
    yield
    create_file(pool, "top/c/new")
    yield
    pool.setxattr("top/c/new", BOX, b"0,1")


def swap_in_one_commit(pool):
    with pool.transaction() as tx:
        tx.rename("top/a/g", "top/a/h")
        tx.rename("top/a/b/f", "top/a/g")
        tx.rename("top/a/h", "top/a/b/f")


def retarget_symlink(pool):
    pool.symlink("c", "top/next")
    pool.rename("top/next", "top/link")
    yield
    pool.symlink("a/b", "top/over")
    pool.rename("top/a/g", "top/c/g")


def chmod_then_rename(pool):
    pool.rename("top/a/b", "top/b")
    yield
    pool.chmod("top/a", 0o700)
    yield
    pool.rename("top/a/g", "top/a/secret")


def drop_index(pool):
    pool.spatial_index("i").drop()
    yield
    pool.spatial_index("other", 1).insert((0, 9), "top/a/g", 7)


def find_as_other_user(pool):
    regions = LocalRegions(
        CallerRules(
            pool._session.volume.namespace,
            SimpleNamespace(caller=OTHER_USER_CREDENTIALS, sandbox=None),
            0,
            ROOT,
            Submounts(),
        )
    )
    return regions.find(UNBOUNDED_BOX, b"top")


QUERIES = {
    "find": lambda pool, index: pool.find(UNBOUNDED_BOX, "top"),
    "through a link": lambda pool, index: pool.find(UNBOUNDED_BOX, "top/link"),
    "query": lambda pool, index: sorted(index.query(UNBOUNDED_BOX)),
    "query_many": lambda pool, index: list(map(sorted, index.query_many([(0, 1), (3, 4)]))),
    "other user": lambda pool, index: find_as_other_user(pool),
}
CASES = [
    (swap_parent_and_child, "query"),
    (move_boxes, "find"),
    (remove_boxes, "find"),
    (reuse_inode, "find"),
    (reuse_inode, "query_many"),
    (swap_in_one_commit, "query"),
    (retarget_symlink, "through a link"),
    (chmod_then_rename, "other user"),
]


def run_query(query, pool, index):
    try:
        return QUERIES[query](pool, index)
    except FileNotFoundError as error:
        return error.strerror


def collect_valid_results(pool, change, query):
    """Returns the results of `query` before `change`, between its steps, and after it."""
    index = reset_tree(pool)
    return [
        run_query(query, pool, index),
        *(run_query(query, pool, index) for _ in change(pool) or ()),
        run_query(query, pool, index),
    ]


def apply_change(change, pool):
    list(change(pool) or ())


@pytest.fixture(autouse=True)
def expose_engine_calls(monkeypatch):
    wrap_engine_calls(monkeypatch)


def run_with_hook(action, function, *arguments):
    """Calls `function`, and runs `action` at each call and return inside pmfs. A signal handler or
    another thread could run at those points."""

    def profile(frame, event, _argument):
        is_in_pmfs = "/pmfs/" in frame.f_code.co_filename or is_engine_wrapper(frame.f_code)
        if event in ("call", "return") and is_in_pmfs:
            action()

    sys.setprofile(profile)
    try:
        return function(*arguments)
    finally:
        sys.setprofile(None)


def run_with_hook_at(call_index, action, function, *arguments):
    """Calls `function`, and runs `action` at the call or return with index `call_index`.

    Returns the result of `function`, and whether that index was reached.
    """
    calls = itertools.count()
    result = run_with_hook(lambda: next(calls) == call_index and action(), function, *arguments)
    return result, next(calls) > call_index


@pytest.mark.parametrize(("change", "query"), [*CASES, (drop_index, "query")])
def test_query_result_is_valid_with_a_change_at_any_call(pool, change, query):
    valid_results = collect_valid_results(pool, change, query)
    assert valid_results[0] != valid_results[-1]
    for call_index in itertools.count():
        index = reset_tree(pool)
        result, was_reached = run_with_hook_at(
            call_index, lambda: apply_change(change, pool), run_query, query, pool, index
        )
        assert result in valid_results, f"changed at call {call_index}"
        assert run_query(query, pool, index) == valid_results[-1 if was_reached else 0]
        if not was_reached:
            break
    assert call_index > 20


@pytest.mark.parametrize(("change", "query"), CASES)
def test_query_does_not_block_at_any_call_of_a_change(pool, change, query):
    valid_results = collect_valid_results(pool, change, query)
    index, results = reset_tree(pool), []
    with ThreadPoolExecutor(1) as executor:

        def record_result():
            results.append(executor.submit(run_query, query, pool, index).result(TIMEOUT_SECONDS))

        run_with_hook(record_result, apply_change, change, pool)
    assert [a for a, _ in itertools.groupby(results)] == [
        a for a, _ in itertools.groupby(valid_results)
    ]


def test_query_restarts_after_concurrent_commit_is_interrupted(pool, monkeypatch):
    def raise_interrupt(*_):
        raise KeyboardInterrupt

    def interrupt_commit_then_change():
        engine = pool._session.volume.engine
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(engine, "commit", raise_interrupt)
            pool.chmod("top", 0o700)
        pool.setxattr("top/a/g", BOX, b"5,6")

    for call_index in itertools.count():
        reset_tree(pool)
        assert len(pool.find(UNBOUNDED_BOX)) == 2
        pool.setxattr("top", "user.other", b"invalidates cached results")
        paths, was_reached = run_with_hook_at(
            call_index, interrupt_commit_then_change, pool.find, UNBOUNDED_BOX
        )
        assert paths == ["top/a/b/f", "top/a/g"], f"at call {call_index}"
        if not was_reached:
            break


def test_queries_are_consistent_during_concurrent_renames_and_box_changes(fs):
    for path in ("a", "a/b"):
        fs.mkdir(path)
    index, names = fs.spatial_index("i", 1), [f"f{number:03}" for number in range(100)]
    for name in names:
        create_file(fs, f"a/b/{name}", b"0,1")
    index.insert_many([(0, 1)] * len(names), [f"a/b/{name}" for name in names])
    valid_results = [[f"{directory}/{name}" for name in names] for directory in ("a/b", "b")]
    moves, boxes = [], []
    create_file(fs, "retagged", b"0,1")

    def move_directories():
        for source, target in (("a/b", "b"), ("a", "b/a"), ("b/a", "a"), ("b", "a/b")):
            fs.rename(source, target)
        moves.append(True)

    def replace_box():
        fs.setxattr("retagged", BOX, b"0,%d" % len(boxes))
        boxes.append(True)

    def insert_entries():
        index.insert_many([(5, 6)] * 50, "retagged")

    with repeat_in_threads(move_directories, replace_box, insert_entries):
        min_iterations = 60 if isinstance(fs, pmfs.Pool) else 8
        for iteration in itertools.count(1):
            assert fs.find((0, 1)) in [[*paths, "retagged"] for paths in valid_results]
            assert sorted(hit.path for hit in index.query((0, 1))) in valid_results
            if iteration >= min_iterations and len(moves) > 1 and len(boxes) > 1:
                break
            assert iteration < 100 * min_iterations, "the changes were starved"


def test_searches_are_consistent_while_index_is_dropped_and_pages_are_reused(pool):
    create_file(pool, "f")
    rng = random.Random(1)
    boxes = [generate_box(rng, 2) for _ in range(3000)]
    for _ in range(8):
        index, counts = pool.spatial_index("i", 2), []
        index.insert_many(boxes, "f")

        def query_index(index=index, counts=counts):
            try:
                counts.append(
                    list(map(len, index.query_many([(70, 70, 99, 99), (0, 0, 0, 0)] * 500)))
                )
            except FileNotFoundError:
                counts.append(None)

        with repeat_in_threads(query_index, query_index):
            wait_until(lambda counts=counts: counts)
            index.drop()
            with pool.open("filler", "wb") as file:
                file.write(rng.randbytes(1 << 20))
            wait_until(lambda counts=counts: None in counts)
        expected = [0, sum(boxes_intersect(box, (0, 0, 0, 0)) for box in boxes)] * 500
        assert all(hit_counts in (expected, None) for hit_counts in counts)


@pytest.fixture
def paused_search(monkeypatch):
    """Makes each `RTree.search` set `started` and then block until `resume` is set."""
    started, resume, search = threading.Event(), threading.Event(), RTree.search

    def pause_and_search(tree, box):
        started.set()
        assert resume.wait(TIMEOUT_SECONDS)
        return search(tree, box)

    monkeypatch.setattr(RTree, "search", pause_and_search)
    yield SimpleNamespace(started=started, resume=resume)
    resume.set()


def test_close_waits_for_running_query_and_rejects_new_ones(pool, paused_search):
    index = reset_tree(pool)
    paused_search.resume.set()
    index.query(
        UNBOUNDED_BOX
    )  # The first query needs a locked operation, which a closing pool would reject.
    paused_search.resume.clear()
    paused_search.started.clear()
    with ThreadPoolExecutor(2) as threads:
        query = threads.submit(index.query, UNBOUNDED_BOX)
        assert paused_search.started.wait(TIMEOUT_SECONDS)
        closing = threads.submit(pool.close)
        wait_until(lambda: pool.closed)
        with pytest.raises(ValueError, match="closed"):
            index.query(UNBOUNDED_BOX)
        assert not wait([closing], 0.1).done
        paused_search.resume.set()
        assert len(query.result(TIMEOUT_SECONDS)) == 4
        closing.result(TIMEOUT_SECONDS)


def test_reentrant_close_during_query_raises_runtime_error(pool, monkeypatch):
    index = reset_tree(pool)
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="reentrant"):
        patch.setattr(RTree, "search", lambda *_: pool.close())
        index.query(UNBOUNDED_BOX)
    assert len(index.query(UNBOUNDED_BOX)) == 4


def test_child_forked_during_query_can_close_but_not_query(pool, paused_search):
    index = reset_tree(pool)
    with ThreadPoolExecutor(1) as thread:
        query = thread.submit(index.query, UNBOUNDED_BOX)
        assert paused_search.started.wait(TIMEOUT_SECONDS)
        if not (child := os.fork()):
            try:
                pool.close()
                index.query(UNBOUNDED_BOX)
            except ValueError as error:
                os._exit(0 if "fork" in str(error) else 1)
            finally:
                os._exit(2)
        paused_search.resume.set()
        assert os.waitpid(child, 0)[1] == 0
        assert len(query.result(TIMEOUT_SECONDS)) == 4


def test_daemon_can_change_namespace_during_query(pool, paused_search):
    reset_tree(pool)
    namespace = pool._session.volume.namespace
    client = SimpleNamespace(
        caller=OTHER_USER_CREDENTIALS,
        directory=SimpleNamespace(
            ino=ROOT, read_mounts=lambda: SimpleNamespace(list_mount_points=list)
        ),
        state={},
        sandbox=SimpleNamespace(require_rights=lambda rights: None),
    )
    requests = RegionRequests(namespace, lambda ino: (namespace, ino))
    handler, replies = requests.get_handlers()["regions.find"], []

    async def send_request():
        replies.append(await handler(client, {}, b"top\x000,1"))

    async def run_request_and_create():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(send_request)
            assert await trio.to_thread.run_sync(paused_search.started.wait, TIMEOUT_SECONDS)
            namespace.create(ROOT, b"meanwhile", stat.S_IFREG, Creator(0, 0))
            paused_search.resume.set()

    trio.run(run_request_and_create)
    assert replies[0][1] == b"a/b/f\0a/g\0"


def test_commits_retain_no_old_values_for_finished_queries(pool):
    index = reset_tree(pool)
    index.query(UNBOUNDED_BOX)
    pool.find(UNBOUNDED_BOX)
    blocks = []
    for _ in range(3):
        # The renames exceed the history of names that is kept for transactions.
        for _ in range(1500):
            pool.rename("top/c", "top/d")
            pool.rename("top/d", "top/c")
        blocks.append(sys.getallocatedblocks())
    assert blocks[-1] - blocks[0] < 1500


def test_query_many_preserves_box_order_for_any_hit_count(fs):
    create_file(fs, "f")
    create_file(fs, "gone")
    index = fs.spatial_index("i", 1)
    index.insert_many([(n, n) for n in range(2000)], "f", range(2000))
    index.insert_many([(n, n) for n in range(0, 2000, 7)], "gone")
    for number in range(20):  # With these files, one unlink hides its entries and starts no purge.
        create_file(fs, f"other{number}")
        index.insert((-9, -9), f"other{number}")
    fs.unlink("gone")
    spans = [(n, n + n % 3 - 0.5 * (n % 3 > 0)) for n in range(1500)] + [(0, 1999), (-2, -1)] * 40
    offsets = [sorted(hit.offset for hit in hits) for hits in index.query_many(spans)]
    assert offsets == [list(range(max(low, 0), int(high) + 1)) for low, high in spans]
    assert index.query_many([]) == []
    for invalid_box in ((2, 1), (0, float("nan")), (0, 1, 2, 3), (0, "x")):
        with pytest.raises(ValueError, match=r"box|minimum|float"):
            index.query_many([(0, 1), invalid_box])
    assert index.query_many(["3,3", [[4], [4]]]) == [
        [pmfs.Hit("f", n, None, (n, n))] for n in (3, 4)
    ]
