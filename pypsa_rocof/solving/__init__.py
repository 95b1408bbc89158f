"""From a built model to a checked schedule."""
