"""What a fit knows of its own error: covariances, intervals, quantities and tests of terms."""
