"""The one entry for a caller's data, `read`, and the weighted table that it yields."""
