"""What the emulator reads from its environment."""

PASSWORD_VARIABLE = "STEADYLOOP_EMULATOR_PASSWORD"
