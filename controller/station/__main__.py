"""`python -m controller.station`, as `steadyloop run` starts it."""

import gc
import signal

from controller.ipc.lifeline import Lifeline

if __name__ == "__main__":
    lifeline = Lifeline()
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until it can mean a reload
    gc.disable()  # start-up makes a million objects, and no garbage

    from controller.station.main import main

    main(lifeline)
