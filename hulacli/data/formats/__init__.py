"""A reader for each file format, and what tells them apart."""
