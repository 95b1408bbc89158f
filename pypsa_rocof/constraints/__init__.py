"""The constraints that the hook adds to a linopy model, a file per family."""
