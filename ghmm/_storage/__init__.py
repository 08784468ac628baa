"""The file format, which docs/file-format.md describes."""
