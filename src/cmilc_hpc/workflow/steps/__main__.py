"""The command of a job: python -m cmilc_hpc.workflow.steps PLAN RANKS RULE --WILDCARD VALUE ..."""

import signal
import sys
import time
from pathlib import Path

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends a job with no traceback, even during the imports.
    from cmilc_hpc.workflow.execute import execute, thaw

    plan = Path(sys.argv[1])
    started = time.time() - time.process_time()  # The imports count as part of the job.
    sys.exit(execute(thaw(plan), plan, sys.argv[3:], int(sys.argv[2]), started))
