"""The compiled search: arrays in, arrays out. Internal; see docs/architecture.md."""
