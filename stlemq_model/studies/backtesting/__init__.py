"""A policy run against a log of stops."""
