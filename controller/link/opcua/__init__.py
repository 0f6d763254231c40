"""The driver for OPC UA. It is the only part of `link` that knows of asyncua."""
