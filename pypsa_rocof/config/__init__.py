"""Settings as plain data and as YAML, and the record of a run. See docs/reference/settings-files.md."""
