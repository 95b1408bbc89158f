"""The names that a setting may take. They stand apart so that the command's help needs no other import."""

MODELS = ("none", "coi", "fiedler", "machine")
PHYSICS = ("linear", "ac", "andes")
WINDOWS = ("rolling", "parallel")
COSTS = ("linear", "piecewise")
PRESETS = ("gb", "ireland", "nordic", "continental-europe", "ercot", "aemo")
