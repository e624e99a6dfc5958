"""A quick test of whether an input file has changed."""

import hashlib
import os
from pathlib import Path

# A convention: so little is read that a file of any size takes about the same time.
BLOCK_BYTES = 4096
BLOCKS = 16


def fingerprint(path: str) -> str:
    """Return a file's size, its time of modification, and a hash of blocks from all through it."""
    digest = hashlib.sha256()
    with Path(path).open("rb", buffering=0) as stream:
        status = os.fstat(stream.fileno())
        for offset in range(0, status.st_size, max(BLOCK_BYTES, status.st_size // BLOCKS)):
            digest.update(os.pread(stream.fileno(), BLOCK_BYTES, offset))
    return f"{status.st_size}-{status.st_mtime_ns}-{digest.hexdigest()[:16]}"
