"""Repeated breakdowns for any distributions. docs/repeated.md derives what is computed here."""
