"""Text as numbers, clock times, dates and compass points."""
