"""The driver for Modbus TCP."""
