"""Numbers and dates that are unlikely to mean what they say."""
