"""Measures and tests of dependence."""
