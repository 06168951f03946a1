"""Adapters for problems written for other libraries."""
