"""Utilities that do not depend on an open pool.

arguments, boxes, sizes  parse and validate what programs and users pass
ranges, range_counts     range arithmetic, and reference counts over ranges
tuning                   the engine's runtime options
findings                 the results of a scrub
messages                 converts errors and untrusted text to printable lines and errno values
framing                  frames on a Unix stream socket
access_probes            the probes that show the daemon what a client's security modules allow
seekable_file            the position logic of file objects
wrappers                 closes a program's wrappers of a file before the file itself
exit_handlers            handlers that run after the program's own
caller, processes        the credentials, identity and state of a process, from /proc
procfs                   reads small files in /proc
children, interpreter    the signals that end a child; runs a module in a new interpreter
mountinfo, cached_stat   the mount table; identifies a file without a request to its server
compiled                 locates the modules that Cython has compiled
limits, linux            resource limits; the system calls that `os` may lack
"""
