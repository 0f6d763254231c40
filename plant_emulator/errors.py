"""What the emulator refuses."""

import os


class BadInput(ValueError):
    """A file or option that cannot be used. The message names the place and the fix."""


class Refused(Exception):
    """A tag write that changes nothing. `status` is the name of an OPC UA status code."""

    def __init__(self, status: str, reason: str) -> None:
        super().__init__(reason)
        self.status = status


def cannot_listen(address: str, error: OSError) -> OSError:
    reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
    return OSError(f"cannot listen on {address}: {reason}")
