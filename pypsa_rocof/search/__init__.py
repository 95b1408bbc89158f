"""The search for a commitment: rounding, lifted cuts, symmetry, and the loop of the ``machine`` model."""
