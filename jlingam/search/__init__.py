"""What estimators are made of: scores, searches over orders, and choosing parents."""
