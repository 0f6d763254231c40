"""The design of plant tests, for `excite` and for scenarios."""
