"""What everything shares: errors, checks, results, the loop and random numbers."""
