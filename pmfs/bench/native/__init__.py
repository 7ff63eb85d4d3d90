"""The bindings of `native/bench`, which holds the benchmarks' inner loops."""
