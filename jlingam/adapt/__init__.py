"""How `discover` judges a table, and chooses a reading of it and a score."""
