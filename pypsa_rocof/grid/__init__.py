"""The only code that reads a PyPSA network's tables for the models: units, islands, trips and schedules."""
