"""A command that the console runs in the background: `python -m controller.cli.job ARGUMENTS`.

It yields the CPU and the memory to the service, and ends when the station does.
"""

import os
from contextlib import suppress
from pathlib import Path

from controller.ipc.lifeline import Lifeline

_NICENESS = 10

if __name__ == "__main__":
    os.nice(_NICENESS)
    with suppress(OSError):  # only Linux has it
        Path("/proc/self/oom_score_adj").write_text("1000")
    lifeline = Lifeline()

    from controller.cli import main, terminal

    terminal.LOG_EVERY_S = 0.5
    main.main()
