"""fsck: a second implementation of the pool format, which shares no code with the engine.

checker         runs the passes; defines `check_pool` and `check_image`
state           `CheckState`: the results that the passes share with each other and with repair
problems        every kind of damage, with its message and its repair
format/         decodes the structures of docs/format.md
passes/         the read-only passes of a check
bulk/           validates the simple files of a large pool in batches, with NumPy
repair/         writes the repairs
inspect         `pmfs inspect`
scrub           `pmfs scrub` of a pool that is not mounted
mirror          checks and repairs both replicas of a mirror
shutdown        detects that a pool was in use during an unsafe shutdown of its NVDIMMs
paths           adds paths to the problems that concern an inode
json_output     converts problems to the objects that `--json` prints
extents, packed_names, share_counts, snapshot_views    data structures that the passes use

Only `mirror` and `repair/` need the compiled engine.
"""
