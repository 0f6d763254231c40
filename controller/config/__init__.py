"""From a TOML file to validated settings and designed loops. Units are converted here, once."""

HOST_VARIABLE = "STEADYLOOP_HOST"  # here, so that `run` can set it before numpy has loaded
