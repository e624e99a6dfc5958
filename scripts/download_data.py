"""Download the files that config/ground.yaml and config/wmap.yaml read, 19 MB in all.

With --bkplanck, download those from which config/bkplanck.yaml's are made.

A file that is there already is kept, and a new one appears only when it is whole and has the right SHA-256 sum.
"""

import argparse
import hashlib
import shutil
import sys
from http.client import HTTPException
from pathlib import Path, PurePosixPath
from urllib.error import HTTPError

from astropy.utils.data import download_file

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.atomic import atomic

COMMIT = "95ff8169572bf459cfa19d6e4c26787190acd0fa"
SOURCE = f"https://raw.githubusercontent.com/komatsu5147/CleanCMB.jl/{COMMIT}/examples/data"
SUMS = Path(__file__).with_name("example_data.sha256")
TIMEOUT_S = 30
CREDIT = """\
These files are from CleanCMB.jl, by Eiichiro Komatsu and contributors (MIT licence).
wmap9/ holds the NASA WMAP team's nine-year maps, degraded to nside 128.
ground/ holds foregrounds made with PySM (Thorne et al. 2017), and a hit map and a mask for the Simons Observatory."""

COSMOMC = "https://raw.githubusercontent.com/cmbant/CosmoMC/master/data"
BKPLANCK_SUMS = Path(__file__).with_name("bkplanck.sha256")
BKPLANCK_CREDIT = (
    "These files are the BICEP2/Keck and Planck Collaborations' (arXiv:1502.00612), as CosmoMC holds them."
)


def read_sums(path: Path) -> dict[str, str]:
    """Return each file's sum by its path under the data folder, from a list as `sha256sum` writes it."""
    return {name: digest for digest, name in map(str.split, path.read_text(encoding="utf-8").splitlines())}


def sha256(path: Path) -> str:
    """Return a file's SHA-256 sum."""
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError as error:
        raise CmilcError(f"{path}: cannot be read ({error.strerror}). Move it away, and run this again.") from None


def download(url: str, path: Path, digest: str) -> None:
    """Save `url` as `path`, if it has the sum `digest`."""
    by_hand = f"fetch the file elsewhere and save it as {path}"
    try:
        fetched = Path(download_file(url, cache=False, show_progress=False, timeout=TIMEOUT_S))
    except HTTPError as error:
        raise CmilcError(
            f"{url}: the server answered {error.code} ({error.reason}). "
            f"Try again later, name another copy with --source, or {by_hand}."
        ) from None
    except (OSError, HTTPException, ValueError) as error:
        raise CmilcError(
            f"{url}: cannot be downloaded ({getattr(error, 'reason', error)}). "
            f"Run this again with a network, name a local copy with --source, or {by_hand}."
        ) from None
    try:
        if (found := sha256(fetched)) != digest:
            raise CmilcError(
                f"{url}: its SHA-256 sum is {found}, not {digest}, so it was not kept. "
                "Run this again, or name another copy with --source."
            )
        with atomic(path) as partial:
            shutil.copyfile(fetched, partial)
    finally:
        fetched.unlink()


def fill(folder: Path, source: str, sums: dict[str, str], *, flat: bool) -> None:
    """Download whatever `folder` lacks. A `flat` source holds all its files side by side."""
    for name, digest in sums.items():
        path = folder / name
        if not path.exists():
            download(f"{source.rstrip('/')}/{PurePosixPath(name).name if flat else name}", path, digest)
            print(f"Downloaded {path}", flush=True)
        elif sha256(path) != digest:
            raise CmilcError(
                f"{path}: it is not the example's file, and was left as it is. Move it away, and run this again."
            )


def main(arguments: list[str] | None = None) -> int:
    """Fill the data folder, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("data"), help="where to put them; by default data")
    parser.add_argument("--bkplanck", action="store_true", help="the spectra of BICEP2/Keck and Planck, not the maps")
    parser.add_argument("--source", help="the URL or path of a copy of CleanCMB.jl's examples/data, or CosmoMC's data")
    chosen = parser.parse_args(arguments)
    usual, listed, credit = (COSMOMC, BKPLANCK_SUMS, BKPLANCK_CREDIT) if chosen.bkplanck else (SOURCE, SUMS, CREDIT)
    source, sums = chosen.source or usual, read_sums(listed)
    source = source if "://" in source else Path(source).absolute().as_uri()
    try:
        fill(chosen.folder, source, sums, flat=not chosen.bkplanck)
    except CmilcError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    print(f"{chosen.folder} holds all {len(sums)} files.\n{credit}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
