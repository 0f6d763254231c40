"""From a plant with no model to a loop in auto, by the commands alone, on every built-in plant."""
