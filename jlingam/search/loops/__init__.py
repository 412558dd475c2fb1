"""Graphs with loops, for experiments."""
