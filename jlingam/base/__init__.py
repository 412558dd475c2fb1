"""What every layer shares: statuses, the result base class, argument checks, safe writes."""
