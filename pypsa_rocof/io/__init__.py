"""Reading networks and tables, and writing results."""
