"""python -m cmilc_hpc is the `cmilc` command."""

import sys

from cmilc_hpc.cli import main

sys.exit(main())
