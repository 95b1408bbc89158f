"""The constraints over time where curves, triggers or relays act: cuts from simulations of the centre of inertia."""
