"""What every method shares: input conversion, results, the loop, back ends and errors."""
