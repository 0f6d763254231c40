"""A better model for a running loop, from its journal."""
