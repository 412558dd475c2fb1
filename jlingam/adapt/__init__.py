"""How `discover` judges a table, and chooses its preprocessing and its score."""
