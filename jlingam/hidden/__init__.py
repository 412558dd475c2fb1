"""The search over mixed graphs."""
