"""The one door for a caller's data, and the weighted table that it yields."""
