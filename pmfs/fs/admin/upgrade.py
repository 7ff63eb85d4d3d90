"""Upgrades a pool from format 1 to format 2."""

from pmfs.engine import lib
from pmfs.fs.volume import Volume
from pmfs.pool import superblock


def upgrade_volume(volume: Volume) -> bool:
    """Sets the feature bit of format 2, which takes effect when the pool is next opened.

    Returns False if the pool already has format 2.
    """
    volume.engine.require_writable()
    if volume.superblock.is_format_2:
        return False
    superblock.add_incompatible_feature(volume.media, volume.superblock, lib.FEATURE_FORMAT_2)
    volume.media.fence("upgrade")
    return True
