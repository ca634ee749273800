"""Choices from known parameters."""
