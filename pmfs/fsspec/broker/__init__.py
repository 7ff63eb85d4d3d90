"""Shares one pool among the processes of a user, as fsspec requires.

The first process opens the pool itself. When a second process connects, the first starts a broker
process and hands over the pool and its open files. From then on both are clients of the broker, so
either can exit or be killed at any time. A mounted pool is accessed through its mount instead.

    shared          a process's single connection to a pool, and the handover
    file            a file object that stays open across the handover
    operations      the path operations of a pool, as a protocol and a proxy
    procedures      reads, replacements and listings that take one round trip
    access          the interface of the next three modules, which are the back ends
    local           a pool that this process has open
    remote          a pool that a broker has open
    mounted         a mounted pool
    commits         renames and removals as one transaction, on any back end
    links           symbolic link resolution, for paths that the library does not resolve
    rendezvous      the socket at which the process that has a pool open is found
    authentication  the proof that both ends of that socket can open the pool
    messages        the encoding of requests and replies
    server          the broker process
    attributes      copies a file's attributes to the staged file that replaces it
    staged_names    temporary names that identify their process
"""
