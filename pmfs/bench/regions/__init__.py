"""The parts of the suite `rtree`.

datasets    generates the boxes and the queries
trees       times the tree's techniques in C
indexes     the public index and its peers, behind one interface
comparison  times those indexes from Python
"""
