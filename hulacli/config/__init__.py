"""The config: its schema, YAML loading and messages."""
