"""The link to a plant: reads and writes its tags, through a driver for its protocol."""
