"""`pmfs bench`. None of this is public API.

suites/       one module for each suite, with a generator `run(bench)`
bench         the settings of one run, and the interleaving of its variants
results       tables, targets and notes; `report` and `plot` present them
runner        runs a suite; `capacity` checks that it fits in memory
fixtures      temporary pools, mounts and directories; `peers` has the other file systems
fio, shell    time one fio job or one shell command; `jobs` lists the everyday commands
threads       runs the loops of `native/` in parallel; `preloaded` does so under `pmfs run`
applications  the variants on which whole applications are compared
round_trip    times a request to a FUSE server that does no work
counts        counts the atomic instructions and shared cache lines of one I/O
interpreter   starts Python with the modules that this process sees
empty_files, small_files, library_names, hacc    the workloads of individual suites
native/       the bindings of the inner loops in C
regions/      the parts of the suite `rtree`
"""
