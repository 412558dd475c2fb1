"""Searches over orders. They take a score or a measure, and know nothing of flaws."""
