"""Settings as plain data and as YAML, and the record of a run. docs/settings-files.md describes the formats."""
