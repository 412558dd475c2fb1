"""Whether a table needs hidden causes or loops, beyond its DAG and that DAG's remedies."""
