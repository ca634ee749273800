"""The cases on disk, and passes over them on this machine or on a cluster."""
