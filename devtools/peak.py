"""`python -m devtools.peak REPORT COMMAND...` writes the command's peak memory, in bytes.

A child starts out with its parent's peak, so the measuring is left to this small process.
"""

import resource
import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    status = subprocess.call(sys.argv[2:])
    Path(sys.argv[1]).write_text(str(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024))
    sys.exit(status)
