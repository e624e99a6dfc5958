"""The command of a job: python -m cmilc_hpc.workflow.steps PLAN RANKS RULE --NAME VALUES ..."""

import sys
import time
from pathlib import Path

from cmilc_hpc.workflow.steps.execute import execute, thaw

if __name__ == "__main__":
    plan = Path(sys.argv[1])
    started = time.time() - time.process_time()  # The imports count as part of the job.
    sys.exit(execute(thaw(plan), plan, sys.argv[3:], int(sys.argv[2]), started))
