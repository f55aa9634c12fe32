"""What weights and tables of counts are worth in independent events."""
