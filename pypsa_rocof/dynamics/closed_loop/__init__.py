"""Response that follows the frequency, and relays: their controllers, and the linear model with them in its loop."""
